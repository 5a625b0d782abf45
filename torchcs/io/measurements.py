"""Measurement files: the data, its noise level, and the operator with its actual tensors."""

from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from .. import _checks as checks
from .._files import PathLike, reading
from ..engine.problem import DOMAINS
from ..operators.base import LinearOperator
from . import archive
from .descriptions import build, describe, rebuild
from .headers import Header

ENDING = ".tcs"


class Measurements(NamedTuple):
    """What a measurement file holds. `sigma` and `domain` are `None` where they are not known."""

    y: Tensor
    A: LinearOperator
    sigma: Tensor | None = None
    domain: str | None = None


def _checked(y: Any, A: LinearOperator, sigma: Any, domain: str | None) -> Measurements:
    checks.instance("A", A, LinearOperator, "cs.Fourier(mask)")
    y = checks.finite("y", A.check(y, adjoint=True))
    if sigma is not None:
        sigma = checks.nonnegative("sigma", sigma)
        checks.per_item("sigma", sigma, y.shape[: -A.odim])
    return Measurements(y, A, sigma, checks.choice("domain", domain, (*DOMAINS, None)))


def save_measurements(
    path: PathLike, y: Any, A: LinearOperator, sigma: Any = None, domain: str | None = None
) -> None:
    """Write all that a reconstruction needs to one file, by convention `NAME.tcs`.

    Args:
        path: the file.
        y: the measurements, `(..., *A.oshape)`.
        A: one of torchcs's own operators, or a combination of them.
        sigma: the noise level, if it is known.
        domain: what is known of the images, for `torchcs reconstruct`.

    Examples:
        >>> A = cs.SpreadSpectrum((8, 8), 0.5)
        >>> cs.save_measurements("ones.tcs", A(torch.ones(8, 8)), A, sigma=0.01)
        >>> y, B, sigma, domain = cs.load_measurements("ones.tcs")
        >>> torch.equal(B(torch.ones(8, 8)), y)
        True
    """
    write_with_header(path, _checked(y, A, sigma, domain), None)


def write_with_header(path: PathLike, measurements: Measurements, header: Header | None) -> None:
    """The header is that of the image's own file, for the reconstruction to get."""
    y, A, sigma, domain = measurements
    tensors = {"y": y, **{f"A.{name}": values for name, values in A.state_dict().items()}}
    if sigma is not None:
        tensors["sigma"] = sigma
    description = {"operator": describe(A), "domain": domain} | (
        {"header": header} if header else {}
    )
    archive.write(path, "measurements", description, tensors)


def load_measurements(path: PathLike) -> Measurements:
    """Read what `save_measurements` or `torchcs simulate` wrote: `(y, A, sigma, domain)`."""
    return read_with_header(path)[0]


def read_with_header(path: PathLike) -> tuple[Measurements, Header | None]:
    with reading(path) as file:
        description, tensors = archive.read(file, "measurements")
        own = {name.removeprefix("A."): v for name, v in tensors.items() if name.startswith("A.")}
        A = rebuild(lambda given: build(description["operator"], given), own)
        header = Header(*map(str, description["header"])) if "header" in description else None
        return _checked(tensors["y"], A, tensors.get("sigma"), description["domain"]), header


def is_ours(path: PathLike) -> bool:
    """Whether a file starts as our own files do, whatever its name."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as stream:
        named = Path(path).suffix.lower() in (ENDING, ".safetensors")
        return named or stream.read(24)[8:] == b'{"__metadata__":'
