"""`--sensing`, and the flags that the instruments' options become."""

from pathlib import Path
from typing import Any

from ..instruments import Instrument, kinds
from .messages import as_flags


def add_options(parser: Any, default: str | None = None, for_data: bool = False) -> None:
    group = parser.add_argument_group("Sensing (an array is FILE or FILE:KEY)")
    group.add_argument(
        "--sensing", choices=tuple(kinds.KINDS), default=default, help="the instrument"
    )
    for name, parsing in kinds.flags(for_data).items():
        group.add_argument(as_flags(f"`{name}`"), **parsing | {"help": as_flags(parsing["help"])})


def instrument(options: Any, simulated: bool = False) -> Any:
    """The options' instrument, if any. In a simulation the seed also draws the noise."""
    values = {name: options.get(name) for name in kinds.flags(True)}
    if (
        simulated
        and "seed" not in kinds.KINDS.get(options.sensing, (Instrument,))[0].__dataclass_fields__
    ):
        del values["seed"]
    return kinds.from_flags(options.sensing, values)


def files_of(instrument: Instrument | None) -> list[Path]:
    """The files that its options name."""
    return [recording.path for recording in instrument._files.values()] if instrument else []
