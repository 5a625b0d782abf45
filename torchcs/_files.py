"""Reading with one-line errors, and writing that never leaves half a file."""

import contextlib
import os
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]
_filters = threading.RLock()


class FileError(ValueError):
    """A file that cannot be read; the message is one line that names it and the cause."""


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Turn whatever a format's library raises on a bad file into a `FileError`."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if path.is_file() and path.stat().st_size == 0:
        raise FileError(f"{path}: the file is empty")
    try:
        yield path
    except (FileError, ImportError):
        raise
    except IsADirectoryError:
        raise FileError(f"{path}: is a folder, not a file") from None
    except MemoryError:
        raise FileError(f"{path}: needs more memory than this process may use") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:400] or type(error).__name__
        if type(error) is not ValueError:
            cause = f"damaged, or not of the type that its name says ({cause})"
        raise FileError(f"{path}: {cause}") from error


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without the warnings of the libraries that read formats. Other threads' still get through."""
    with _filters, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"astropy|scipy|numpy|torchcs\.io")
        yield


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary name with the same ending, which becomes `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{os.getpid()}-{threading.get_ident()}-partial-{path.name}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def cache_folder(name: str) -> Path:
    """Where to keep what can be made again."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home, "torchcs", name)


def naming(path: PathLike, error: Exception) -> str:
    """The error in one line that starts with the file's name."""
    reason = " ".join(str(error).split()) or type(error).__name__
    return reason if reason.startswith(str(path)) else f"{path}: {reason}"
