"""Run the Python examples of the README and the manual, and keep the pictures that they save."""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = {
    path.relative_to(ROOT).as_posix(): blocks
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", path.read_text(), re.M | re.S))
}


def run(page: str) -> dict:
    """Run a page's examples in order, in the current folder; return what they defined."""
    namespace = {"__name__": __name__}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), namespace)
    return namespace


if __name__ == "__main__":
    for page in sys.argv[1:] or EXAMPLES:
        print(page, flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(page)
            for picture in Path().glob("*.png"):
                shutil.copy(picture, ROOT / "docs" / "pictures")
