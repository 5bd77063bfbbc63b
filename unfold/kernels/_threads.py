"""Sharing a batch among plain threads, started for each call.

There is no pool, so nothing is left broken by a fork and concurrent callers share no state.
"""

import threading
from collections.abc import Callable

import torch

from unfold.kernels._pointers import round_up

Worker = Callable[[slice], object]

# In multiply-adds. Starting a thread takes about as long as the first, and a piece of the second
# size is long enough to hide Python's overhead yet short enough to balance load and to hear Ctrl-C.
_WORTH_A_THREAD = 1e7
_PIECE = 2e8


def share(count: int, cost: float, multiple: int, new_worker: Callable[[], Worker]) -> None:
    """Cover `count` items, of `cost` multiply-adds each, with slices that start on a `multiple`.

    Each thread calls `new_worker` once, for scratch memory of its own, and then takes slices until
    none is left.
    """
    if count == 0:
        return
    useful = min(int(count * cost / _WORTH_A_THREAD), -(-count // multiple))
    threads = max(min(torch.get_num_threads(), useful), 1)
    size = min(_PIECE / max(cost, 1), count if threads == 1 else count / (4 * threads))
    size = round_up(max(int(size), 1), multiple)
    starts, lock = iter(range(0, count, size)), threading.Lock()
    failures: list[BaseException] = []

    def work() -> None:
        try:
            worker = new_worker()
            while not failures:
                with lock:
                    start = next(starts, None)
                if start is None:
                    return
                worker(slice(start, min(start + size, count)))
        except BaseException as failure:
            failures.append(failure)

    others = [threading.Thread(target=work) for _ in range(threads - 1)]
    for thread in others:
        thread.start()
    work()
    for thread in others:
        thread.join()
    if failures:
        raise failures[0]
