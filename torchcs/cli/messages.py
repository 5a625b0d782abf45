"""What the commands say besides their results."""

import logging
import re
import sys
from typing import Any


def as_flags(text: str) -> str:
    """The library names an option as `coil_axis`, which here is --coil-axis."""
    return re.sub(r"`([a-z_]+)`", lambda name: "--" + name[1].replace("_", "-"), text)


def say(kind: str, message: Any) -> None:
    """An error or a warning, in one line."""
    text = " ".join(str(message).split()) or type(message).__name__
    print(f"torchcs: {kind}: {as_flags(text)}", file=sys.stderr)


def explain_waits() -> None:
    """Show what the library logs, which is why it takes long."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("torchcs: %(message)s"))
    logging.getLogger("torchcs").addHandler(handler)
    logging.getLogger("torchcs").setLevel(logging.INFO)
