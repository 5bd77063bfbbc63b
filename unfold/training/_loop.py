"""Running the gradient steps under Lightning, in one process or many."""

import logging
import multiprocessing
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tqdm.auto import tqdm

from unfold.training._journal import Journal, Snapshot
from unfold.training._module import Training
from unfold.training._ranks import Ranks

_LOGGERS = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]


def train(module: Training, ranks: Ranks, progress: bool, tensorboard: bool) -> Snapshot:
    """Take the steps that are left, and give the snapshot after the last."""
    device = module.net.problem.device
    is_one_gpu = device.type == "cuda" and ranks.processes == 1
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        stack.enter_context(_plain_interruptions())
        stack.enter_context(torch.enable_grad())
        if ranks.are_spawned and module.journal is None:  # Their result comes back through a file.
            module.journal = Journal(Path(stack.enter_context(tempfile.TemporaryDirectory())), {})
        journal = module.journal
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if is_one_gpu else ranks.processes,
            num_nodes=ranks.nodes,
            strategy=_strategy(ranks),
            # Left to itself, Lightning would take any batch job for a launch of its own ranks.
            plugins=None if ranks.are_launched else [LightningEnvironment()],
            max_epochs=1,
            gradient_clip_val=1.0,
            callbacks=[_KeepSigterm(), _Progress()] if progress else [_KeepSigterm()],
            logger=_tensorboard(journal.folder) if tensorboard and journal else False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(module.cpu() if ranks.are_spawned else module)
        from_ranks = journal.read() if journal and ranks.are_spawned else None
    return from_ranks or module.snapshot


def _strategy(ranks: Ranks) -> Any:
    if ranks.are_spawned:
        # Lightning's default would run the whole script again in each rank, and so a whole sweep.
        return _Spawned(start_method="spawn", broadcast_buffers=False)
    return DDPStrategy(broadcast_buffers=False) if ranks.are_launched else "auto"


class _Spawned(DDPStrategy):
    def setup_environment(self) -> None:
        """The first thing that a spawned rank runs."""
        _silence()
        threading.Thread(target=_end_with_parent, daemon=True).start()
        super().setup_environment()


def _end_with_parent() -> None:
    """Ranks that outlived a killed run would write in the folder of the run that resumes it."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _tensorboard(folder: Path) -> TensorBoardLogger:
    return TensorBoardLogger(folder, "tensorboard", version="", default_hp_metric=False)


class _Progress(lightning.Callback):
    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar = tqdm(
            total=module.steps,
            initial=module.snapshot.step,
            desc="Training",
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        self._show_error(module)
        self.bar.update()

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._show_error(module)
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()

    def _show_error(self, module: Training) -> None:
        error = module.snapshot.best.score.nmse_db
        self.bar.set_postfix_str(f"validation NMSE {error:.1f} dB", refresh=False)


class _KeepSigterm(lightning.Callback):
    """Gives SIGTERM back to the process. Lightning's handler exits with 0, and can block a rank."""

    def setup(self, *_: Any, **__: Any) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        _handle(signal.SIGTERM, self.handler)


@contextmanager
def _plain_interruptions() -> Iterator[None]:
    """Lightning turns Ctrl-C into an exit, and ignores it from then on. Undo both."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        _handle(signal.SIGINT, handler)


def _handle(number: int, handler: Any) -> None:
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(number, handler)


@contextmanager
def _quiet() -> Iterator[None]:
    levels = [logger.level for logger in _LOGGERS]
    try:
        with warnings.catch_warnings():
            _silence()
            yield
    finally:
        for logger, level in zip(_LOGGERS, levels, strict=True):
            logger.setLevel(level)


def _silence() -> None:
    """Lightning's notes on hardware and data loaders say nothing about this training."""
    warnings.filterwarnings("ignore", module="lightning")
    for logger in _LOGGERS:
        logger.setLevel(logging.WARNING)
