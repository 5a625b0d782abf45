"""The Python examples of the README and the manual run, page by page, and their checks hold."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
EXAMPLES = {
    str(path.relative_to(ROOT)): blocks
    for path in sorted(PAGES)
    if (blocks := re.findall(r"^```python\n(.*?)^```", path.read_text(), re.M | re.S))
}


@pytest.mark.filterwarnings("error::torchcs.ConvergenceWarning")
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples(page):
    namespace = {"__name__": __name__}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), namespace)
    assert "cs" in namespace
