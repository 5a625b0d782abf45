"""The Python examples of the README and the manual run, page by page, and their checks hold."""

import os
import re

import pytest

from experiments import manual

# Pages that have not changed since a release are run by the tests of that release.
RELEASED = {path.read_text() for path in manual.ROOT.glob("tests/released/*/manual/*")}
CHANGED = [page for page, blocks in manual.EXAMPLES.items() if "".join(blocks) not in RELEASED]


@pytest.mark.filterwarnings("error::torchcs.ConvergenceWarning")
@pytest.mark.parametrize("page", CHANGED)
def test_examples(page):
    assert "cs" in manual.run(page)


def test_extending_takes_under_forty_lines():
    pages = [f"docs/new-{part}.md" for part in ("instrument", "operator", "solver")]
    examples = [example for page in pages for example in manual.EXAMPLES[page]]
    assert max(example.count("\n") for example in examples) < 40


@pytest.mark.skipif(not os.environ.get("TORCHCS_SLOW"), reason="TORCHCS_SLOW is not set")
def test_the_peers_examples():
    """Their blocks are marked `py`, which keeps other packages out of what a release pins."""
    text, namespace = (manual.ROOT / "docs/coming-from.md").read_text(), {}
    for block in re.findall(r"^```py(?:thon)?\n(.*?)^```", text, re.M | re.S):
        exec(block, namespace)
    assert {"sigpy", "dinv"} <= namespace.keys()
