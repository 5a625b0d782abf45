"""The Lightning module."""

import collections
import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor, nn

from .. import _checks as checks
from .. import metrics, plot
from .._tensors import each, generator, restrict
from ..engine.solver import Solver
from ..operators.base import LinearOperator
from ..simulation import simulate
from . import losses, network
from .checkpointing import Checkpointed
from .examples import Batch, Measured, compared, stored
from .optimizer import default_optimizer, default_scheduler, rebase
from .replay import Replay, first_estimate


class Reconstruction(Checkpointed):
    """Trains any solver as an unrolled network, for any sensing.

    A batch is a dictionary. With images `x` alone, measurements are simulated on the device. With
    measurements `y`, those are used; it may also hold `sigma`, and any of the operator's per-item
    tensors by name, such as `mask`. Examples that differ in shape come as a list of batches.

    A loss or gradient that is not finite raises `FloatingPointError`, and the weights are then the
    last ones whose loss was.

    Args:
        solver: a classical solver, or a network that is already unrolled.
        sensing: an operator; a family such as `RandomFourier`, or any module that turns an image
            shape into an operator; or sensing to be learned, `LearnedBlock` or `LearnedMask`.
            `Pairs` need an operator, and `Scans` bring their own.
        steps, shared, gradient: passed to `solver.unroll`.
        isnr: the range, in dB, from which each simulated image's input SNR is drawn; none for
            no noise.
        sigma: the noise level of stored measurements that do not state theirs.
        loss: "l1", "mse", "snr" (each image's logarithm of that, so easy ones count too), "ssim" or
            a function `loss(estimate, x)`, which sees both divided by the peak of x. Or "split",
            which needs no images: it hides some of the measurements from the network and scores
            how well it predicts them.
        lr: the peak learning rate of ordinary weights; it falls to zero at the last step. Settings,
            curves and hidden convolutions have rates in proportion.
        real: the fraction of batches solved as real magnitude images, for a network that should
            serve both the real and the complex domain.
        weights: a model file, checkpoint or shipped network to start from, whose tensors replace
            those of the same name. A real `ConvPrior` also starts a complex one.
        freeze: parts of the network that stay as they are, such as "prior" or "sensing".
        optimizer: makes your own from the parameters; `lr` is then unused.
        scheduler: makes your own from the optimiser.
        interval: whether that is stepped every "step" or every "epoch".
        reuse: for a solver with a slow `start`: only one batch in this many is new, and the others
            are recent ones, whose first estimates were kept.

    Attributes:
        network: the unrolled solver. `cs.save_model(path, module.network)` keeps it.

    Examples:
        >>> from torchcs.training import RandomFourier, Reconstruction
        >>> module = Reconstruction(cs.SARA(domain="real"), RandomFourier(), steps=5)
        >>> module.network.depth
        5
    """

    loss: Any

    def __init__(
        self,
        solver: Solver,
        sensing: nn.Module | None = None,
        steps: int | None = 10,
        shared: bool = False,
        gradient: str | None = None,
        isnr: tuple[float, float] | None = None,
        sigma: float = 0.0,
        loss: Literal["l1", "mse", "snr", "ssim", "split"] | nn.Module | Callable = "l1",
        lr: float = 1e-3,
        real: float = 0.0,
        weights: str | None = None,
        freeze: Sequence[str] = (),
        optimizer: OptimizerCallable | None = None,
        scheduler: LRSchedulerCallable | None = None,
        interval: str = "step",
        reuse: int = 1,
    ) -> None:
        super().__init__()
        checks.instance("solver", solver, Solver, "cs.SARA()")
        self.network = network.awake(
            solver if solver.learned else solver.unroll(steps, shared, gradient)
        )
        # Learned sensing belongs to the network, so that it is saved with it. Fixed sensing and the
        # loss are kept out of the module tree: processes need not exchange them.
        if sensing is not None:
            checks.instance("sensing", sensing, nn.Module, "cs.Fourier(mask) or RandomFourier()")
            if any(p.requires_grad for p in sensing.parameters()):
                self.network.sensing = sensing
        self._sensing = [sensing]
        self.isnr = (isnr, isnr) if isinstance(isnr, (int, float)) else isnr
        self.sigma, self.lr = checks.positive("sigma", sigma, zero=True), checks.positive("lr", lr)
        self.real = checks.positive("real", real, zero=True, most=1)
        known = (*losses.BY_NAME, "split")
        vars(self)["loss"] = loss if callable(loss) else checks.choice("loss", loss, known)
        self._makers = optimizer, scheduler, checks.choice("interval", interval, ("step", "epoch"))
        self._options = {"isnr": self.isnr, "sigma": self.sigma, "lr": self.lr, "real": self.real}
        self._options |= {"freeze": list(freeze), "reuse": reuse, "interval": interval}
        self._options |= {} if callable(loss) else {"loss": loss}
        self._last_good: list[Tensor] = []
        if weights is not None:
            network.start_from(self.network, weights)
        network.frozen(self.network, freeze)
        self._replay = None if checks.integer("reuse", reuse) == 1 else Replay(reuse)
        learns = sensing is not None and any(p.requires_grad for p in sensing.parameters())
        if self._replay and (learns or loss == "split" or not getattr(solver, "start", None)):
            raise ValueError(
                "reuse keeps first estimates: it needs a solver with a start, sensing that is "
                "fixed or frozen, and a loss other than 'split'"
            )

    def forward(self, y: Tensor, A: LinearOperator, sigma: Any = 0) -> Tensor:
        return self.network(y, A, sigma)

    def measure(self, batch: Batch) -> Measured:
        """The measurements, operator and noise level of a batch."""
        A: Any = batch.get("A", self._sensing[0])
        if A is None or ("y" in batch and not isinstance(A, LinearOperator)):
            raise ValueError(f"these data need an operator as sensing, got {type(A).__name__}")
        if "A" in batch and (self._sensing[0] is not None or self.isnr is not None):
            warnings.warn("sensing and isnr have no effect on scans", stacklevel=2)
        A = A if isinstance(A, LinearOperator) else A(batch["x"].shape[-2:])
        own = A.tensors()
        if own and own[0].device != self.device:
            A = A.to(self.device)
        if "y" in batch:
            return stored(batch, A, self.sigma)
        if self.isnr is None:
            return A(batch["x"]), A, 0
        low, high = self.isnr
        isnr = low + (high - low) * torch.rand(batch["x"].shape[: -A.ndim])
        y, sigma = simulate(A, batch["x"], isnr=isnr)
        return y, A, sigma

    def _loss(self, batch: Batch) -> tuple[Tensor, Tensor, LinearOperator, Tensor]:
        y, A, sigma = batch.get("_measured") or self.measure(batch)
        if self.loss == "split":
            return *losses.split_loss(self.network, y, A, sigma), A, y
        if "x" not in batch:
            raise ValueError(
                "the loss needs images, or fully sampled scans; without them use loss='split'"
            )
        estimate = self.network(y, A, sigma, batch.get("_first"))
        seen, x = compared(estimate, batch)
        # Each stored example may be in units of its own, but a dark crop is only dark.
        peak = x.abs().flatten(1).amax(1) if "y" in batch else x.abs().max().expand(len(x))
        peak = each(torch.where(peak > 0, peak, 1), x)
        loss = losses.BY_NAME.get(self.loss, self.loss)
        loss = loss.to(self.device) if isinstance(loss, nn.Module) else loss
        return loss(seen / peak, x / peak), estimate, A, y

    @contextlib.contextmanager
    def _in_domain_of(self, batch: Batch) -> Iterator[None]:
        domain = self.network.domain
        self.network.domain = batch.get("_domain", domain)
        try:
            yield
        finally:
            self.network.domain = domain

    def _prepared(self, batch: Batch) -> Batch:
        """With all that is drawn at random, and the first estimate if that is to be kept."""
        if self.real and "y" not in batch and torch.rand(()) < self.real:
            batch = {"x": batch["x"].abs(), "_domain": "real"}
        batch = {**batch, "_measured": self.measure(batch)}
        if self._replay:
            with self._in_domain_of(batch):
                batch["_first"] = first_estimate(self.network, batch["_measured"])
        return batch

    def _training_loss(self, batch: Batch) -> Tensor:
        with self._in_domain_of(batch):
            loss, estimate, A, _ = self._loss(batch)
        feedback: Callable[..., Tensor] | None = getattr(self._sensing[0], "feedback", None)
        return loss if feedback is None else loss + feedback(A, estimate - batch["x"])

    def training_step(self, batch: Batch | list[Batch], index: int) -> Tensor:
        fresh = map(self._prepared, _parts(batch))
        parts = self._replay.draw(fresh) if self._replay else list(fresh)
        total = sum(map(_size, parts))
        loss = torch.stack([self._training_loss(p) * _size(p) / total for p in parts]).sum()
        if not self._last_good:
            own = self.loss.parameters() if isinstance(self.loss, nn.Module) else ()
            network.warn_of_hidden_parameters(loss, [*self.parameters(), *own])
        self.log("train/loss", loss, prog_bar=True, batch_size=total)
        self._loss_is_finite = loss.detach().isfinite()
        return loss

    @torch.no_grad()
    def on_before_optimizer_step(self, optimizer: Any) -> None:
        weights = [
            v for v in self.network.state_dict().values() if v.is_floating_point() or v.is_complex()
        ]
        # A gradient scaler skips the steps whose gradients overflow, as it means them to.
        scaled = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        gradients = [p.grad for p in self.parameters() if p.grad is not None and not scaled]
        size = torch.nn.utils.get_total_norm(gradients, torch.inf).to(self.device)
        if size.isfinite() & getattr(self, "_loss_is_finite", True):
            self._last_good = [values.clone() for values in weights]
            return
        for values, good in zip(weights, self._last_good):
            values.copy_(good)
        raise FloatingPointError(
            f"the loss or its gradient is not finite at step {self.global_step + 1}; lower lr, or "
            "check the data and the prior"
        )

    def _score(self, stage: str, batch: Batch | list[Batch], index: int) -> None:
        sums: dict[str, Any] = collections.defaultdict(float)
        total = sum(map(_size, _parts(batch)))
        for place, part in enumerate(_parts(batch)):
            # The same masks and noise at every epoch, so that the scores can be compared.
            with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
                torch.manual_seed(generator(index, "validation").initial_seed())  # type: ignore[union-attr]
                loss, estimate, A, y = self._loss(part)
                if self.loss == "split" and "x" in part:
                    estimate = self.network(*self.measure(part))
            if stage == "val" and not (index or place) and A.ndim > 1:
                pictures = {"back-projection": restrict(A.H(y), estimate), "result": estimate}
                self._log_pictures(_beside_original(pictures, part))
            scores = {"loss": loss}
            if "x" in part:
                estimate, x = compared(estimate, part)
                psnr = metrics.psnr(estimate, x, ndim=min(A.ndim, 2))
                scores["psnr"] = psnr.clamp(max=150).mean()
                scores |= {"ssim": metrics.ssim(estimate, x).mean()} if A.ndim > 1 else {}
            for name, value in scores.items():
                sums[f"{stage}/{name}"] += value * _size(part) / total
        self.log_dict(sums, prog_bar=True, batch_size=total, sync_dist=True)

    def validation_step(self, batch: Batch | list[Batch], index: int) -> None:
        self._score("val", batch, index)

    def test_step(self, batch: Batch | list[Batch], index: int) -> None:
        self._score("test", batch, index)

    def predict_step(self, batch: Batch | list[Batch], index: int) -> Tensor | list[Tensor]:
        images = [self.network(*self.measure(part)) for part in _parts(batch)]
        return images if isinstance(batch, list) else images[0]

    def _log_pictures(self, pictures: dict[str, Tensor]) -> None:
        if self.logger is None or not self.trainer.is_global_zero or self.trainer.sanity_checking:
            return
        figure = plot.compare({name: x.flatten(0, -3)[0] for name, x in pictures.items()})
        folder = Path(self.logger.log_dir or self.trainer.default_root_dir, "samples")
        plot.save(folder / f"step-{self.global_step:06d}.png", figure)
        if hasattr(experiment := getattr(self.logger, "experiment", None), "add_figure"):
            experiment.add_figure("val/sample", figure, self.global_step, close=False)  # type: ignore[union-attr]

    def configure_optimizers(self) -> Any:
        own_optimizer, own_scheduler, interval = self._makers
        if own_optimizer is None:
            optimizer: Any = default_optimizer(self.network, self.lr)
        else:
            optimizer = own_optimizer([p for p in self.network.parameters() if p.requires_grad])
        if own_scheduler is None:
            steps, interval = self.trainer.estimated_stepping_batches, "step"
            scheduler: Any = default_scheduler(optimizer, steps)
        else:
            scheduler = own_scheduler(optimizer)
        self._rates = [g.setdefault("initial_lr", g["lr"]) for g in optimizer.param_groups]
        timing = {"interval": interval}
        if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            timing = {"interval": "epoch", "monitor": getattr(scheduler, "monitor", "val/loss")}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **timing}}

    def on_train_start(self) -> None:
        network.awake(self.network)
        if self.global_step:  # a resumed run must not see its first crops over again
            torch.manual_seed(torch.initial_seed() + 1009 * self.global_step)
            rebase(self.trainer.optimizers[0], self.lr_schedulers(), self._rates)
        else:
            network.before_first_step(self.network)


def _beside_original(pictures: dict[str, Tensor], batch: Batch) -> dict[str, Tensor]:
    if "x" not in batch:
        return pictures
    pairs = {name: compared(image, batch) for name, image in pictures.items()}
    return {"original": pairs["result"][1]} | {name: pair[0] for name, pair in pairs.items()}


def _parts(batch: Batch | list[Batch]) -> list[Batch]:
    return batch if isinstance(batch, list) else [batch]


def _size(batch: Batch) -> int:
    return len(batch["y"] if "y" in batch else batch["x"])
