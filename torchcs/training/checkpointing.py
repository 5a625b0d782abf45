"""What a checkpoint holds beyond the weights, so that it alone restores a run or its network."""

import contextlib
from pathlib import Path
from typing import Any, Self

import lightning
from torch import nn

from .._files import reading
from ..engine.solver import Solver
from ..io import checkpoints
from ..io.descriptions import build, describe, misfits
from ..io.models import adopt_settings, described, load_model


class Checkpointed(lightning.LightningModule):
    """A module with a `network`, its sensing, and the plain `options` that it was made with."""

    network: Solver
    _sensing: list[nn.Module | None]
    _options: dict[str, Any]

    def _fixed_sensing(self) -> nn.Module | None:
        return None if hasattr(self.network, "sensing") else self._sensing[0]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        sensing, description = self._fixed_sensing(), None
        with contextlib.suppress(TypeError):  # of the user's own class
            description = describe(sensing)
        checkpoint["torchcs_version"] = checkpoints.VERSION
        checkpoint["torchcs_model"] = described(self.network)
        checkpoint["torchcs_options"] = self._options
        checkpoint["torchcs_sensing"] = description, sensing.state_dict() if sensing else {}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        description, tensors = checkpoints.network_in(checkpoint)
        sensing, drawn = self._fixed_sensing(), checkpoint.get("torchcs_sensing", (None, {}))[1]
        if self.strict_loading and misfits(self.network, tensors):
            raise ValueError(
                "the checkpoint is of another network; resume with the settings that the run "
                "began with, which are in config.yaml among its logs"
            )
        adopt_settings(self.network, {**description, "views": self.network.views})
        # An operator without a seed is another in each process.
        if sensing is not None and drawn and not misfits(sensing, drawn):
            sensing.load_state_dict(drawn)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *rest: Any, **options: Any) -> Self:  # type: ignore[override]
        """As Lightning's. Only what is of your own classes has to be given again: `prior`, say."""
        with reading(checkpoint_path) as file:
            checkpoint = checkpoints.read(Path(file))
            checkpoints.check_version(checkpoint)
            description, drawn = checkpoint.get("torchcs_sensing", (None, {}))
            if "sensing" not in options:
                options["sensing"] = build(description, drawn)
        if "solver" not in options:
            options["solver"] = load_model(checkpoint_path, prior=options.pop("prior", None))
        if options["sensing"] is None:
            options["sensing"] = getattr(options["solver"], "sensing", None)
        options = checkpoint.get("torchcs_options", {}) | options
        return super().load_from_checkpoint(checkpoint_path, *rest, **options)
