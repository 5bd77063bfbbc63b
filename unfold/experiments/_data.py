"""The signals that a run trains on, and the separate ones that it is judged on."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import scipy.stats

from unfold._memory import require_memory
from unfold.experiments._config import Files, Signals
from unfold.experiments._examples import measure, read_examples
from unfold.training import SparseSignals

_NONZEROS_A_ROW = 0.35
_TEST_SHARE = 0.2
_FEWEST_EXAMPLES = 3
_RARELY = 1e-3
_DRAW_BYTES = 64


@dataclass(frozen=True)
class Data:
    """What `fit` takes as `training`, the (x, y) of the `test`, and the config as it was used."""

    training: Any
    test: tuple[np.ndarray, np.ndarray]
    most_nonzeros: int
    config: Signals


def prepare_data(A: Any, config: Signals, files: Files, joint: bool, seed: int) -> Data:
    if files.signals:
        return _held_out(A, config, files, joint, seed)
    if config.channels and not joint:
        raise ValueError("signals.channels needs a joint network, such as network=shtp.")
    if config.k is None and config.density is None:
        config = replace(config, k=max(round(_NONZEROS_A_ROW * min(A.shape)), 1))
    config = replace(config, channels=config.channels or 1) if joint else config
    signals = SparseSignals(**{key: v for key, v in asdict(config).items() if key != "test"})
    needed = _DRAW_BYTES * config.test * (config.channels or 1) * A.shape[1]
    require_memory(needed, f"Testing on {config.test} signals", "Lower signals.test.")
    if config.k is not None:
        most = np.max(config.k)
    else:
        most = max(scipy.stats.binom.isf(_RARELY, A.shape[1], np.max(config.density or 0)), 1)
    # `draw` has a stream of its own, so these are none of the training or validation signals.
    return Data(signals, signals.draw(A, config.test, seed), int(most), config)


def _held_out(A: Any, config: Signals, files: Files, joint: bool, seed: int) -> Data:
    if files.measurements and config.snr_db is not None:
        raise ValueError("signals.snr_db adds noise to Ax, so it does not go with --measurements.")
    x, y = read_examples(files.reader, A, str(files.signals), files.measurements, joint)
    nonzeros = (x.any(1) if joint else x != 0).sum(-1)
    order = np.random.default_rng(seed).permutation(np.flatnonzero(nonzeros))
    if len(order) < _FEWEST_EXAMPLES:
        raise ValueError(
            f"{files.signals} holds {len(order)} nonzero signals, but training, validation and the "
            f"test need at least {_FEWEST_EXAMPLES} between them."
        )
    test, rest = np.split(order, [max(min(config.test, int(_TEST_SHARE * len(order))), 1)])
    y_test = measure(A, x[test], config.snr_db, seed) if y is None else y[test]
    most = np.max(config.k or nonzeros)
    return Data(x[rest] if y is None else (x[rest], y[rest]), (x[test], y_test), int(most), config)
