"""The solvers that speed.py races, each timed and checked in a process of its own.

Nothing here imports torch or SPAMS until it is needed, so no contestant carries another's threads.
"""

import ctypes
import math
import multiprocessing
import os
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

TORCH_LAYERS = 8


class Case(NamedTuple):
    """A Gaussian matrix with unit columns. With `snr_db`, k is a mean and no solver is told it."""

    m: int
    n: int
    k: int
    batch: int
    dtype: str = "float32"
    snr_db: float | None = None

    def __str__(self):
        return f"{self.m:,} × {self.n:,}, k = {self.k}"


class Result(NamedTuple):
    """`megabytes` is the rise in the process's peak memory, answers included."""

    seconds: float
    rate: float
    exact: float
    nmse_db: float
    megabytes: float
    iterations: float
    digest: int


@lru_cache(maxsize=1)
def draw(case):
    """A, x, y, and each signal's true noise level."""
    rng = np.random.default_rng(case[:3])

    def normal(*shape):
        parts = rng.standard_normal((*shape, 1 + ("complex" in case.dtype)), np.float32)
        return parts.view(np.complex64 if parts.shape[-1] == 2 else np.float32)[..., 0]

    A = normal(case.m, case.n).astype(case.dtype, copy=False)
    A /= np.linalg.norm(A, axis=0)
    chance = rng.random((case.batch, case.n), np.float32)
    if case.snr_db is None:
        x = np.zeros((case.batch, case.n), case.dtype)
        places = chance.argpartition(case.k, axis=1)[:, : case.k]
        np.put_along_axis(x, places, normal(case.batch, case.k), axis=1)
        return A, x, x @ A.T, None
    x = (normal(case.batch, case.n) * (chance < case.k / case.n)).astype(case.dtype)
    y = x @ A.T
    noise = y.std(1, keepdims=True) * 10 ** (-case.snr_db / 20)
    return A, x, y + noise * normal(case.batch, case.m), noise


# Each of these takes a case to (run, read). Only `run()` is timed, and it includes all set-up.
# `read` takes its result to x and the mean iterations.


def solve(case, device):
    import unfold

    A, _, y, _ = _on(device, draw(case))
    k = case.k if case.snr_db is None else None
    return lambda: unfold.solve(A, y, k=k), _read_solution


def prepared_solver(case, device):
    """One call a signal, on a `Solver` that has already seen the matrix."""
    import unfold

    A, _, y, _ = _on(device, draw(case))
    solver = unfold.Solver(A)
    solver(y[0], k=case.k)
    return lambda: [solver(signal, k=case.k).x for signal in y], _read_rows


def one_off_solve(case, device):
    import unfold

    A, _, y, _ = _on(device, draw(case))
    return lambda: [unfold.solve(A, signal, k=case.k).x for signal in y], _read_rows


def one_off_solver(case, device):
    import unfold

    A, _, y, _ = _on(device, draw(case))
    return lambda: [unfold.Solver(A)(signal, k=case.k).x for signal in y], _read_rows


def torch_path(case, device, backend="torch"):
    import torch

    import unfold

    A, _, y, _ = _on(device, draw(case))

    @torch.no_grad()
    def run():
        return unfold.HTP(A, case.k, TORCH_LAYERS, precondition=True)(y, backend=backend)

    return run, lambda x: (_as_array(x), TORCH_LAYERS)


def network_kernel(case, device):
    return torch_path(case, device, backend="kernel")


def spams_omp(case, device):
    """Its input is laid out, and its sparse output made dense, outside the timing."""
    import spams

    A, _, y, noise = draw(case)
    stop = {"L": case.k} if noise is None else {"L": case.m, "eps": float(case.m)}
    unit = 1 if noise is None else noise  # Its tolerance is one number, so each noise is made 1.
    A, Y, threads = np.asfortranarray(A), np.asfortranarray((y / unit).T), _threads()

    def run():
        return spams.omp(Y, A, numThreads=threads, **stop)

    return run, lambda x: (x.toarray().T * unit, math.nan)


def sklearn_omp(case, device):
    from sklearn.linear_model import orthogonal_mp

    A, _, y, _ = draw(case)

    def run():
        return orthogonal_mp(A, y.T, n_nonzero_coefs=case.k, precompute=True)

    return run, lambda x: (x.T, math.nan)


def sklearn_with_gram(case, device):
    from sklearn.linear_model import orthogonal_mp_gram

    A, _, y, _ = draw(case)
    gram = np.asfortranarray(A.T @ A)

    def run():
        return [orthogonal_mp_gram(gram, signal @ A, n_nonzero_coefs=case.k) for signal in y]

    return run, _read_rows


def _on(device, arrays):
    if device == "cpu":
        return arrays
    import torch

    return [None if array is None else torch.from_numpy(array).to(device) for array in arrays]


def _as_array(values):
    return values if isinstance(values, np.ndarray) else values.numpy(force=True)


def _read_solution(solution):
    return _as_array(solution.x), float(_as_array(solution.iterations).mean())


def _read_rows(rows):
    return np.stack([_as_array(row) for row in rows]), math.nan


def _threads():
    return int(os.environ["OMP_NUM_THREADS"])


def _timed(run, device):
    """A GPU returns before it has finished, so the clock waits for it at both ends."""
    synchronize = lambda: None  # noqa: E731
    if device != "cpu":
        import torch

        synchronize = lambda: torch.accelerator.synchronize(device)  # noqa: E731
    synchronize()
    start = time.perf_counter()
    answer = run()
    synchronize()
    return time.perf_counter() - start, answer


def _peak_megabytes(device, reset=False):
    """The most memory in use since the last reset. NaN where the system does not say."""
    if device.startswith("cuda"):
        import torch

        if reset:
            torch.cuda.reset_peak_memory_stats(device)
        return torch.cuda.max_memory_allocated(device) / 1e6
    if device == "cpu":
        with suppress(OSError, AttributeError):
            if reset:
                ctypes.CDLL("libc.so.6").malloc_trim(0)  # Freed memory would hide the next peak.
                Path("/proc/self/clear_refs").write_text("5")
            status = Path("/proc/self/status").read_text()
            return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e6
    return math.nan


def measure(contestant, case, device, repeats):
    """The best of `repeats` runs, with every answer of the last checked against the truth."""
    warnings.simplefilter("ignore")
    run, read = contestant(case, device)
    before = _peak_megabytes(device, reset=True)
    seconds, answer = _timed(run, device)
    megabytes = _peak_megabytes(device) - before
    for _ in range(repeats - 1):
        del answer
        again, answer = _timed(run, device)
        seconds = min(seconds, again)
    (found, iterations), x = read(answer), draw(case)[1]
    errors, energies = (np.square(np.abs(v)).sum(1, np.float64) for v in (found - x, x))
    exact, nmse_db = np.mean(errors < 1e-6 * energies), 10 * np.log10(errors.sum() / energies.sum())
    digest = hash(found.tobytes())
    return Result(seconds, case.batch / seconds, exact, nmse_db, megabytes, iterations, digest)


def multiply_rate(device, size=1536):
    """Multiply-adds a second in float32: the better of NumPy's and torch's on the CPU."""
    import torch

    tensor = torch.ones(size, size, device=device)
    matrices = [tensor, tensor.numpy()] if device == "cpu" else [tensor]
    return size**3 / min(_timed(lambda a=a: a @ a, device)[0] for a in matrices for _ in range(4))


class Runner:
    """A process with a fixed thread count and environment, which lives from case to case."""

    def __init__(self, threads, device="cpu", **environment):
        self.device, self.environment = device, environment
        counts = {f"{name}_NUM_THREADS": str(threads) for name in ("OMP", "MKL", "OPENBLAS")}
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        with mock.patch.dict(os.environ, counts, PYTHONHASHSEED="0", **environment):
            self.call(os.getpid)

    def call(self, function, *arguments):
        return self._pool.submit(function, *arguments).result()

    def __call__(self, contestant, case, repeats=3):
        return self.call(measure, contestant, case, self.device, repeats)
