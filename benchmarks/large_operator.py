"""Time and memory of `unfold.solve` on a subsampled DCT that is too large to store.

python benchmarks/large_operator.py [--scales 1 3 10]

Scale 1 has 262,144 unknowns, 65,536 rows and 4,000 nonzeros. Each run has its own process.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import scipy.fft


def measure(scale: float, knows_k: bool, seed: int) -> tuple[float, float, float]:
    import unfold.solver

    n, m, k = (round(scale * size) for size in (262_144, 65_536, 4_000))
    rng = np.random.default_rng(seed)
    x, rows = np.zeros(n, np.float32), rng.permutation(n)[:m]
    x[rng.permutation(n)[:k]] = rng.standard_normal(k)
    y = scipy.fft.dct(x, norm="ortho")[rows]
    started = time.perf_counter()
    solution = unfold.solve(unfold.operators.DCT(n, rows), y, k if knows_k else None)
    seconds = time.perf_counter() - started
    error = float(np.linalg.norm(solution.x - x) / np.linalg.norm(x))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scales", type=float, nargs="+", default=[1, 3, 10])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(
        "| Unknowns | k | Seconds | Peak GB, with torch | Relative error |\n|---|---|---|---|---|"
    )
    for scale in arguments.scales:
        for knows_k in (True, False):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                seconds, peak, error = pool.submit(measure, scale, knows_k, arguments.seed).result()
            told = "given" if knows_k else "not given"
            print(f"| {262_144 * scale:,.0f} | {told} | {seconds:.1f} | {peak:.2f} | {error:.0e} |")


if __name__ == "__main__":
    main()
