"""Pictures of reconstructions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torch import Tensor

from . import _checks as checks
from ._files import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["compare", "save"]


def _displayable(x: Any) -> Tensor:
    x = checks.tensor("image", x).detach().cpu()
    x = (x.abs() if x.is_complex() else x).float().squeeze()
    while x.ndim > 3 or (x.ndim == 3 and len(x) != 3):
        x = x[len(x) // 2]
    return x.movedim(0, -1) if x.ndim == 3 else x.reshape(1, -1) if x.ndim < 2 else x


def compare(
    images: Mapping[str, Any],
    columns: int | None = None,
    peak: float | None = None,
    size: float = 3.0,
) -> "Figure":
    """Show images side by side under their titles.

    Args:
        images: title to `(H, W)` or colour `(3, H, W)`. A complex image shows its magnitude, and
            any other stack its middle slice.
        columns: how many in a row; all by default.
        peak: the value shown as white; each image's own maximum by default.
        size: the width of one image in inches.

    Examples:
        >>> figure = cs.plot.compare({"phantom": cs.phantoms.shepp_logan(32)})
    """
    from matplotlib.figure import Figure

    if not images:
        raise ValueError("images is empty: it needs at least one")
    shown = {title: _displayable(x) for title, x in images.items()}
    columns = checks.integer("columns", columns or len(shown))
    rows = -(-len(shown) // columns)
    aspect = min(max(max(x.shape[0] / x.shape[1] for x in shown.values()), 0.2), 2)
    lines = 1 + max(title.count("\n") for title in shown)
    figure = Figure((size * columns, (size * aspect + 0.25 * lines) * rows), layout="constrained")
    for place, (title, x) in enumerate(shown.items()):
        white = peak or float(x.max()) or 1.0
        axes = figure.add_subplot(rows, columns, place + 1)
        axes.imshow((x / white).clamp(0, 1).numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    return figure


def save(path: PathLike, figure: "Figure") -> None:
    """Write a figure, in the format that the name's ending says."""
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=100)
