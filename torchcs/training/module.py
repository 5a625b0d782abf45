"""The Lightning module."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from .. import _checks as checks
from .. import metrics, plot
from .._tensors import generator, restrict
from ..engine.solver import Solver
from ..io.models import load_model
from ..operators.base import LinearOperator
from ..priors.learned import ConvPrior
from ..simulation import simulate
from .optimizer import MuonAdam
from .splitting import split_loss

CHECKPOINT_VERSION = 1
_WARMUP_STEPS = 100
Batch = dict[str, Tensor]


class Reconstruction(lightning.LightningModule):
    """Trains any solver as an unrolled network, for any sensing.

    A batch is a dictionary. With images `x` alone, measurements are simulated on the device. With
    measurements `y`, those are used; it may also hold `sigma`, and any of the operator's per-item
    tensors by name, such as `mask`.

    Args:
        solver: a classical solver, or a network that is already unrolled.
        sensing: an operator; a family such as `RandomFourier`, or any module that turns an image
            shape into an operator; or sensing to be learned, `LearnedBlock` or `LearnedMask`.
            Stored measurements need an operator.
        steps, shared, gradient: passed to `solver.unroll`.
        isnr: the range, in dB, from which each simulated image's input SNR is drawn; none for
            no noise.
        sigma: the noise level of stored measurements that do not state theirs.
        loss: "l1" or "mse" against the images, or "split", which needs none: it hides some of the
            measurements from the network and scores how well it predicts them.
        lr: the peak learning rate of ordinary weights; it falls to zero at the last step. Settings,
            curves and hidden convolutions have rates in proportion.
        real: the fraction of batches solved as real magnitude images, for a network that should
            serve both the real and the complex domain.
        weights: a model file to start from, whose tensors replace those of the same name and shape.
            A real `ConvPrior` also starts a complex one.

    Attributes:
        network: the unrolled solver. `cs.save_model(path, module.network)` keeps it.

    Examples:
        >>> from torchcs.training import RandomFourier, Reconstruction
        >>> module = Reconstruction(cs.SARA(domain="real"), RandomFourier(), steps=5)
        >>> module.network.depth
        5
    """

    def __init__(
        self,
        solver: Solver,
        sensing: nn.Module,
        steps: int | None = 10,
        shared: bool = False,
        gradient: str | None = None,
        isnr: tuple[float, float] | None = None,
        sigma: float = 0.0,
        loss: str = "l1",
        lr: float = 1e-3,
        real: float = 0.0,
        weights: str | None = None,
    ) -> None:
        super().__init__()
        checks.instance("solver", solver, Solver, "cs.SARA()")
        checks.instance("sensing", sensing, nn.Module, "cs.Fourier(mask) or RandomFourier()")
        self.network = (
            solver.requires_grad_() if solver.learned else solver.unroll(steps, shared, gradient)
        )
        # Learned sensing belongs to the network, so that it is saved with it. Fixed sensing is kept
        # out of the module tree: checkpoints need not hold it, nor processes exchange it.
        if any(p.requires_grad for p in sensing.parameters()):
            self.network.sensing = sensing
        self._sensing = [sensing]
        self.isnr = (isnr, isnr) if isinstance(isnr, (int, float)) else isnr
        self.sigma, self.lr = checks.positive("sigma", sigma, zero=True), checks.positive("lr", lr)
        self.real = checks.positive("real", real, zero=True, most=1)
        self.loss = checks.choice("loss", loss, ("l1", "mse", "split"))
        if weights is not None:
            self._start_from(weights)

    def _start_from(self, path: str) -> None:
        own, source = self.network.state_dict(), load_model(path)
        given = source.state_dict()
        if getattr(getattr(self.network, "prior", None), "complex_images", False):
            for name, part in source.named_modules():
                if isinstance(part, ConvPrior) and not part.complex_images:
                    given.update(part._as_complex().state_dict(prefix=f"{name}."))
        fitting = {k: v for k, v in given.items() if k in own and v.shape == own[k].shape}
        if not fitting:
            raise ValueError(f"{path} has no tensor that fits this network")
        self.network.load_state_dict(fitting, strict=False)

    def forward(self, y: Tensor, A: LinearOperator, sigma: Any = 0) -> Tensor:
        return self.network(y, A, sigma)

    def measure(self, batch: Batch) -> tuple[Tensor, LinearOperator, Any]:
        """The measurements, operator and noise level of a batch."""
        A: Any = self._sensing[0]
        if not isinstance(A, LinearOperator):
            if "y" in batch:
                raise ValueError(f"stored measurements need their operator, got {type(A).__name__}")
            A = A(batch["x"].shape[-2:])
        own = A.tensors()
        if own and own[0].device != self.device:
            A = A.to(self.device)
        if "y" in batch:
            stored = {name: batch[name] for name in A.per_item if name in batch}
            return batch["y"], A.replace(**stored) if stored else A, batch.get("sigma", self.sigma)
        if self.isnr is None:
            return A(batch["x"]), A, 0
        low, high = self.isnr
        isnr = low + (high - low) * torch.rand(batch["x"].shape[: -A.ndim])
        y, sigma = simulate(A, batch["x"], isnr=isnr)
        return y, A, sigma

    def _loss(self, batch: Batch) -> tuple[Tensor, Tensor, LinearOperator, Tensor]:
        y, A, sigma = self.measure(batch)
        if self.loss == "split":
            return *split_loss(self.network, y, A, sigma), A, y
        if "x" not in batch:
            raise ValueError(f"loss={self.loss!r} needs images; without them use loss='split'")
        estimate = self.network(y, A, sigma)
        error = (estimate - batch["x"]).abs()
        return (error if self.loss == "l1" else error**2).mean(), estimate, A, y

    def training_step(self, batch: Batch, index: int) -> Tensor:
        domain = self.network.domain
        if self.real and torch.rand(()) < self.real:
            batch, self.network.domain = {"x": batch["x"].abs()}, "real"
        try:
            loss, estimate, A, _ = self._loss(batch)
        finally:
            self.network.domain = domain
        self.log("train/loss", loss, prog_bar=True, batch_size=len(estimate))
        feedback: Callable[..., Tensor] | None = getattr(self._sensing[0], "feedback", None)
        return loss if feedback is None else loss + feedback(A, estimate - batch["x"])

    def validation_step(self, batch: Batch, index: int) -> None:
        # The same masks and noise at every epoch, so that the scores can be compared.
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            torch.manual_seed(generator(index, "validation").initial_seed())  # type: ignore[union-attr]
            loss, estimate, A, y = self._loss(batch)
            if self.loss == "split" and "x" in batch:
                y, A, sigma = self.measure(batch)
                estimate = self.network(y, A, sigma)
        scores, x = {"val/loss": loss}, batch.get("x")
        if x is not None:
            scores["val/psnr"] = (
                metrics.psnr(estimate, x, ndim=min(A.ndim, 2)).clamp(max=150).mean()
            )
            if A.ndim > 1:
                scores["val/ssim"] = metrics.ssim(estimate, x).mean()
        self.log_dict(scores, prog_bar=True, batch_size=len(estimate), sync_dist=True)
        if (
            index == 0
            and A.ndim > 1
            and self.trainer.is_global_zero
            and not self.trainer.sanity_checking
        ):
            pictures = {"back-projection": restrict(A.H(y), estimate), "result": estimate}
            self._log_pictures(pictures if x is None else {"original": x, **pictures})

    def _log_pictures(self, pictures: dict[str, Tensor]) -> None:
        if self.logger is None:
            return
        figure = plot.compare({name: x.flatten(0, -3)[0] for name, x in pictures.items()})
        folder = Path(self.logger.log_dir or self.trainer.default_root_dir, "samples")
        plot.save(folder / f"step-{self.global_step:06d}.png", figure)
        if hasattr(experiment := getattr(self.logger, "experiment", None), "add_figure"):
            experiment.add_figure("val/sample", figure, self.global_step, close=False)  # type: ignore[union-attr]

    def configure_optimizers(self) -> Any:
        # A step of one in a log gain or a score is as modest as one of 0.03 in a filter.
        rates = {"log_gain": 20, "correction": 5, "scores": 100, "hidden": 8, "rows": 0.2, "": 1}
        groups: dict[str, list[nn.Parameter]] = {kind: [] for kind in rates}
        for name, parameter in self.network.named_parameters():
            kind = next((part for part in name.split(".") if part in rates), "")
            groups["" if kind == "hidden" and parameter.ndim != 4 else kind].append(parameter)
        optimizer = MuonAdam(
            [
                {"params": group, "lr": self.lr * rates[kind], "orthogonal": kind == "hidden"}
                for kind, group in groups.items()
                if group
            ],
            foreach=True,
        )
        total = self.trainer.estimated_stepping_batches
        total = total if total > 0 else float("inf")
        warmup = min(_WARMUP_STEPS, total / 10)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(min((step + 1) / warmup, 1, 1.25 * (1 - step / total)), 0)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        self.network.train()
        if self.global_step:  # a resumed run must not see its first crops over again
            torch.manual_seed(torch.initial_seed() + 1009 * self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchcs_version"] = CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get("torchcs_version")
        if version != CHECKPOINT_VERSION:
            raise ValueError(
                f"the checkpoint has format version {version}, and this torchcs reads version "
                f"{CHECKPOINT_VERSION}; it is from a newer torchcs, or not from torchcs"
            )
        saved, own = (
            {name: values.shape for name, values in state.items()}
            for state in (checkpoint["state_dict"], self.state_dict())
        )
        if self.strict_loading and saved != own:
            raise ValueError(
                "the checkpoint is of another network; resume with the settings that the run "
                "began with, which are in config.yaml among its logs"
            )
