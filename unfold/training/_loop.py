"""The gradient steps, under Lightning."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from torch import Tensor
from tqdm.auto import tqdm

from unfold.networks import Network
from unfold.training._best import Best
from unfold.training._losses import loss, score
from unfold.training._signals import generator_for
from unfold.training._sources import TRAINING, Source, Validation

_VALIDATIONS = 8


class _Training(lightning.LightningModule):
    """Each batch is drawn from (seed, step, rank), so a run repeats and ranks differ."""

    def __init__(
        self, net: Network, source: Source, held_out: Validation, best: Best, **settings: Any
    ) -> None:
        super().__init__()
        self.net, self.source, self.held_out, self.best = net, source, held_out, best
        self.settings = settings

    def training_step(self, batch: Any, index: int) -> Tensor:
        generator = generator_for(
            self.settings["seed"], TRAINING, self.global_step, self.global_rank
        )
        x, y = self.source._batch(self.net.problem, self.settings["batch_size"], generator)
        value = loss(self.net, x, y)
        # A one-layer HTP, say, has no use for some parameters. Each still needs a gradient.
        return value + 0 * sum(p.sum().real for p in self.parameters())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        if not torch.nn.utils.get_total_norm(gradients).isfinite():
            optimizer.zero_grad()  # Adam skips parameters without a gradient.

    def on_train_batch_end(self, outputs: Any, batch: Any, index: int) -> None:
        step, steps = self.global_step, self.settings["steps"]
        if step % math.ceil(steps / _VALIDATIONS) == 0 or step == steps:
            self.best.offer(self.net, score(self.net, *self.held_out.draw(self.net.problem)), step)

    def configure_optimizers(self) -> Any:
        rate = self.settings["learning_rate"]
        optimizer = torch.optim.Adam(self.net._parameter_groups(rate), rate)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.settings["steps"])
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


class _Progress(lightning.Callback):
    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar = tqdm(
            total=trainer.max_steps,
            initial=trainer.global_step,
            desc="Training",
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        self.bar.set_postfix_str(f"validation NMSE {module.best.score.nmse_db:.1f} dB", False)
        self.bar.update()

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar.set_postfix_str(f"validation NMSE {module.best.score.nmse_db:.1f} dB")
        self.bar.close()


def train(
    net: Network, source: Source, held_out: Validation, best: Best, progress: bool, **settings: Any
) -> Best:
    """Take `steps` steps from the network's weights, offering them to `best` on the way."""
    device, module = net.problem.device, _Training(net, source, held_out, best, **settings)
    with _quiet(), torch.enable_grad():
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            max_steps=settings["steps"],
            gradient_clip_val=1.0,
            callbacks=[_Progress()] if progress else [],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(module, range(settings["steps"]))
    return best


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's notes on hardware and data loaders say nothing about this training."""
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        logger.setLevel(level)
