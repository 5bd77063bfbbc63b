"""What default `unfold.fit` gains over good constants, part by part; and what a step costs.

python benchmarks/learning.py [htp] [rhtp] [miht] [estimators] [cost] [--seed S]
"""

import argparse
import time
from collections.abc import Callable

import torch
from torch import Tensor

import unfold
from unfold.evaluation._metrics import accuracy
from unfold.training._losses import loss

# The class, n, k, layers, and the constants to beat.
SETTINGS = {
    "htp": (unfold.HTP, 512, 90, 6, lambda A: unfold.HTP(A, 90, 6, step=2.0, momentum=0.2)),
    "rhtp": (unfold.RHTP, 512, 90, 6, lambda A: unfold.HTP(A, 90, 6, step=2.0, momentum=0.2)),
    "miht": (unfold.MIHT, 1000, 60, 16, lambda A: unfold.MIHT(A, 60, 16, step=0.75, momentum=0.6)),
}
TEST_SIGNALS = 10_000


def gaussian(n: int, seed: int) -> Tensor:
    A = torch.randn(256, n, generator=torch.Generator().manual_seed(seed))
    return A / A.norm(dim=0)


def print_rows(title: str, nets: dict[str, unfold.Network], base: str, seed: int) -> None:
    first = nets[base]
    x, y = unfold.SparseSignals(k=first.k).draw(first.problem, TEST_SIGNALS, seed + 1000)
    scores = {name: accuracy(net(y.numpy()), x) for name, net in nets.items()}
    print(f"| {title} | Pooled dB | Median dB | Exact | Ahead of {base.lower()} |")
    print("|---|---|---|---|---|")
    for name, s in scores.items():
        ahead = (
            f"{scores[base].nmse_db - s.nmse_db:+.1f} / {scores[base].median_db - s.median_db:+.1f}"
        )
        print(f"| {name} | {s.nmse_db:.1f} | {s.median_db:.1f} | {s.exact:.1%} | {ahead} |")
    print(flush=True)


def gains(name: str, seed: int) -> None:
    cls, n, k, layers, rival = SETTINGS[name]
    A, started = gaussian(n, seed), time.perf_counter()
    net = unfold.fit(cls(A, k, layers), unfold.SparseSignals(k=k), seed=seed, progress=False)
    seconds, constants = time.perf_counter() - started, net.history["constants"]
    nets = {
        "The paper's": net.twin(),
        "Good constants": rival(A),
        "Searched constants": net.twin(**constants),
        "+ ramp of working sizes": net.twin(**net.history.get("ramp") or constants),
        f"+ gradient: `fit`, {seconds:.0f} s": net,
    }
    print_rows(f"{cls.__name__}, 256 × {n}, k = {k}, {layers} layers", nets, "Good constants", seed)


def estimators(seed: int) -> None:
    """The gradient alone: from the paper's parameters, with no search and no wider support."""
    for name in ("htp", "miht"):
        cls, n, k, layers, _ = SETTINGS[name]
        nets = {"The paper's": cls(gaussian(n, seed), k, layers)}
        for estimator in ("identity", "exact", "soft"):
            nets[f'`estimator="{estimator}"`'] = unfold.fit(
                nets["The paper's"].twin(estimator=estimator),
                unfold.SparseSignals(k=k),
                learning_rate=0.04,
                validation=1000,
                search=False,
                seed=seed,
                progress=False,
            )
        print_rows(f"{cls.__name__}, gradient only", nets, "The paper's", seed)


def least_time(work: Callable[[], object]) -> float:
    times = []
    for _ in range(30):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def step_cost(name: str, seed: int) -> str:
    cls, n, k, _, rival = SETTINGS[name]
    net = rival(gaussian(n, seed))
    x, y = unfold.SparseSignals(k=k).draw(net.problem, 32, seed)
    adam = torch.optim.Adam(net.parameters(), 1e-6)

    def step() -> None:
        adam.zero_grad()
        loss(net, x, y).backward()
        adam.step()

    forward, whole = least_time(torch.no_grad()(lambda: net(y, backend="torch"))), least_time(step)
    return f"| {cls.__name__} | {1e3 * forward:.1f} | {1e3 * whole:.1f} | {whole / forward:.1f} |"


def main() -> None:
    parts = [*SETTINGS, "estimators", "cost"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}, not {', '.join(unknown)}")
    for part in arguments.parts:
        if part in SETTINGS:
            gains(part, arguments.seed)
        elif part == "estimators":
            estimators(arguments.seed)
        else:
            print("| Batch of 32 | Forward, ms | Training step, ms | Ratio |\n|---|---|---|---|")
            print(step_cost("htp", arguments.seed), step_cost("miht", arguments.seed), sep="\n")


if __name__ == "__main__":
    main()
