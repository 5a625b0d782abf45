"""The files of a run that outlast it: whole checkpoints, and the best model so far."""

from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from .._files import reading, replacing
from ..io import checkpoints
from ..io.models import save_model


class WholeCheckpoints(TorchCheckpointIO):
    """Checkpoints that a kill cannot damage, and that run no code when they are read."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with replacing(path) as temporary:
            torch.save(checkpoint, temporary)

    def load_checkpoint(self, path: Any, *arguments: Any, **options: Any) -> dict[str, Any]:
        with reading(path) as file:
            return checkpoints.read(file)


class KeepBest(lightning.Callback):
    """Writes the network whenever it validates best: by early stopping's score, or the loss."""

    def __init__(self, path: Path) -> None:
        self.path, self.best = path, float("inf")

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        stopper = trainer.early_stopping_callback
        score = trainer.callback_metrics.get(stopper.monitor if stopper else "val/loss")
        if trainer.sanity_checking or score is None:
            return
        if (cost := float(-score if stopper and stopper.mode == "max" else score)) < self.best:
            self.best = cost
            if trainer.is_global_zero:
                save_model(self.path, module.network)

    def found(self) -> bool:
        return self.best < float("inf") and self.path.exists()

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best = state["best"]
