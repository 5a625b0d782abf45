"""`torchcs train`: Lightning's command line, with one folder for everything that a run writes."""

import os
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO

from .._files import reading, replacing
from ..io.models import save_model
from .module import Reconstruction


class _WholeCheckpoints(TorchCheckpointIO):
    """Checkpoints that a kill cannot damage, and that run no code when they are read."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with replacing(path) as temporary:
            torch.save(checkpoint, temporary)

    def load_checkpoint(self, path: Any, *arguments: Any, **options: Any) -> dict[str, Any]:
        with reading(path) as file:
            return torch.load(file, map_location="cpu", weights_only=True)


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "-o",
            "--output",
            type=str,
            default="runs/default",
            help="the folder for logs, pictures, the checkpoint and model.safetensors",
        )
        parser.add_argument(
            "--resume", action="store_true", help="go on from the folder's checkpoint"
        )

    def instantiate_trainer(self, **options: Any) -> lightning.Trainer:
        folder, given = self.config["output"], self.config["trainer"]
        checkpoint = Path(folder, "last.ckpt")
        # Under DDP the other processes start later, when the first may have written one.
        if (
            checkpoint.exists()
            and not self.config["resume"]
            and os.environ.get("LOCAL_RANK", "0") == "0"
        ):
            raise FileExistsError(
                f"{folder} already holds a run; pass --resume, or another --output"
            )
        self.trainer_defaults["callbacks"] = [
            ModelCheckpoint(
                folder, "last", enable_version_counter=False, save_on_train_epoch_end=True
            )
        ]
        if given["logger"] in (None, True):
            options["logger"] = CSVLogger(folder, name="logs")
        if given["plugins"] is None:
            options["plugins"] = [_WholeCheckpoints()]
        return super().instantiate_trainer(default_root_dir=folder, **options)


def train(arguments: list[str]) -> Path | None:
    """Train as the arguments say; return the model file's path in the process that wrote it."""
    for advice in (
        "does not have many workers",
        "exists and is not empty",
        "LeafSpec",
        "args parameter",
    ):
        warnings.filterwarnings("ignore", f".*{advice}.*")
    command = _Command(
        Reconstruction,
        lightning.LightningDataModule,
        subclass_mode_data=True,
        args=arguments,
        run=False,
        auto_configure_optimizers=False,
        seed_everything_default=0,
        save_config_kwargs={"overwrite": True},
        trainer_defaults={
            "max_steps": 1000,
            "num_sanity_val_steps": 0,
            "enable_model_summary": False,
        },
        parser_kwargs={"prog": "torchcs train", "description": _DESCRIPTION},
    )
    trainer, folder = command.trainer, Path(command.config["output"])
    # Each process draws its own crops and noise; DDP gives them all the first one's weights.
    torch.manual_seed(torch.initial_seed() + trainer.global_rank)
    checkpoint = folder / "last.ckpt"
    resumed = checkpoint if command.config["resume"] and checkpoint.exists() else None
    trainer.fit(command.model, datamodule=command.datamodule, ckpt_path=resumed)
    if not trainer.is_global_zero:
        return None
    save_model(folder / "model.safetensors", command.model.network)
    return folder / "model.safetensors"


_DESCRIPTION = """Train a solver as an unrolled network.

Example: torchcs train --config configs/sara.yaml --data.folder photos -o runs/mine"""
