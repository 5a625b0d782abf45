"""Axes, named once on the way in and restored on the way out."""

from torch import Tensor

from .. import _checks as checks


class Axes:
    """What each axis of a user's array is. Those left without a name are the batch.

    Args:
        ndim: how many axes the array has.
        rest: names for the last axes that `known` leaves, in their order.
        known: the position of each named axis; `None` if the array has no such axis.

    Examples:
        >>> axes = cs.instruments.Axes(4, "rows", "columns", coil=-1, time=2)
        >>> y = axes.arrange(torch.zeros(5, 6, 7, 8), "time", "coil", "rows", "columns")
        >>> y.shape, axes.restore(y.sum(1), "time", "rows", "columns").shape
        (torch.Size([7, 8, 5, 6]), torch.Size([5, 6, 7]))
    """

    def __init__(self, ndim: int, *rest: str, **known: int | None) -> None:
        self.places = {
            name: checks.integer(f"`{name}_axis`", place, -ndim, ndim - 1) % ndim
            for name, place in known.items()
            if place is not None
        }
        if len(set(self.places.values())) < len(self.places):
            raise ValueError(f"one axis cannot have two meanings, got {self.places}")
        self.batch = [place for place in range(ndim) if place not in self.places.values()]
        if len(self.batch) < len(rest):
            raise ValueError(f"has {ndim} axes, but needs {', '.join([*self.places, *rest])}")
        self.places |= {name: self.batch.pop() for name in rest[::-1]}

    def arrange(self, data: Tensor, *names: str) -> Tensor:
        """`data` as `(*batch, *names)`, with an axis of length 1 for a name that it lacks."""
        order = [*self.batch, *(self.places.get(name) for name in names)]
        shape = [1 if place is None else data.shape[place] for place in order]
        return data.permute([place for place in order if place is not None]).reshape(shape)

    def restore(self, x: Tensor, *names: str) -> Tensor:
        """`(*batch, *names)` in the order of the user's array. Axes that are new stay put."""
        places = [*self.batch, *(self.places.get(name) for name in names)]
        old = sorted((place, axis) for axis, place in enumerate(places) if place is not None)
        return x.movedim([axis for _, axis in old], sorted(axis for _, axis in old))
