"""`torchcs train`: Lightning's command line, with one folder for everything that a run writes."""

import argparse
import os
import shutil
import signal
import warnings
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from .._files import replacing
from ..io.models import save_model
from .keeping import KeepBest, WholeCheckpoints
from .module import Reconstruction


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
        used = Path(folder, "last.ckpt").exists()
        # Under DDP the other processes start later, when the first may have written one.
        if used and not self.config["resume"] and os.environ.get("LOCAL_RANK", "0") == "0":
            raise FileExistsError(
                f"{folder} already holds a run; pass --resume, or another --output"
            )
        last = ModelCheckpoint(
            folder, "last", enable_version_counter=False, save_on_train_epoch_end=True
        )
        timed = ModelCheckpoint(
            folder, "last", enable_version_counter=False, train_time_interval=timedelta(minutes=10)
        )
        self.best = KeepBest(Path(folder, "best.safetensors"))
        self.trainer_defaults["callbacks"] = [last, timed, self.best]
        if given["max_steps"] == -1 and given["max_epochs"] is None and given["max_time"] is None:
            options["max_steps"] = 1000
        if given["logger"] in (None, True):
            options["logger"] = CSVLogger(folder, name="logs")
        if given["plugins"] is None:
            options["plugins"] = [WholeCheckpoints()]
        return super().instantiate_trainer(default_root_dir=folder, **options)


def _parse(arguments: list[str]) -> _Command:
    try:
        return _Command(
            Reconstruction,
            lightning.LightningDataModule,
            subclass_mode_data=True,
            args=arguments,
            run=False,
            auto_configure_optimizers=False,
            seed_everything_default=0,
            save_config_kwargs={"overwrite": True},
            trainer_defaults={
                "num_sanity_val_steps": 0,
                "enable_model_summary": False,
            },
            parser_kwargs={
                "prog": "torchcs train",
                "description": _DESCRIPTION,
                "exit_on_error": False,
            },
        )
    except argparse.ArgumentError as error:
        if not any(argument.startswith(("--config", "-c", "--model")) for argument in arguments):
            error.message = "say what to train with --config FILE (see torchcs train --help)"
        elif "NestedArg" in error.message and not arguments[0].startswith(("--config", "-c")):
            error.message = "give --config first, and then the options that change it"
        raise
    except ValueError as error:
        # The parser wraps what a constructor raised in a list of the types that it tried.
        cause: BaseException = error
        while str(cause).startswith("Does not validate") and cause.__cause__:
            cause = cause.__cause__
        raise cause from None


def _fit(command: _Command, checkpoint: Path | None) -> None:
    """Lightning exits with 1 on Ctrl-C, and with 0 on SIGTERM, which would pass for success."""
    try:
        command.trainer.fit(command.model, datamodule=command.datamodule, ckpt_path=checkpoint)
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


def train(arguments: list[str]) -> Path | None:
    """Train as the arguments say; return the model file's path in the process that wrote it."""
    for advice in (
        "does not have many workers",
        "exists and is not empty",
        "LeafSpec",
        "args parameter",
    ):
        warnings.filterwarnings("ignore", f".*{advice}.*")
    command = _parse(arguments)
    trainer, folder = command.trainer, Path(command.config["output"])
    # Each process draws its own crops and noise; DDP gives them all the first one's weights.
    torch.manual_seed(torch.initial_seed() + trainer.global_rank)
    checkpoint = folder / "last.ckpt"
    resumed = checkpoint if command.config["resume"] and checkpoint.exists() else None
    if command.config["resume"] and not resumed and trainer.is_global_zero:
        warnings.warn(f"{folder} holds no checkpoint, so training starts afresh", stacklevel=2)
    model = folder / "model.safetensors"
    try:
        _fit(command, resumed)
    except FloatingPointError as error:
        _save(command, model, best=True)
        raise FloatingPointError(f"{error}. {model} is the last good model") from None
    _save(command, model, best=trainer.early_stopping_callback is not None)
    return model if trainer.is_global_zero else None


def _save(command: _Command, path: Path, best: bool) -> None:
    if not command.trainer.is_global_zero:
        return
    if best and command.best.found():
        with replacing(path) as temporary:
            shutil.copyfile(command.best.path, temporary)
    else:
        save_model(path, command.model.network)


_DESCRIPTION = """Train a solver as an unrolled network.

Example: torchcs train --config configs/sara.yaml --data.folder photos -o runs/mine"""
