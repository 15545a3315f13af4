"""Run the Python in a page of the manual, and compare what it prints with what the page shows.

A block of `text` straight after a block of `python` is its output. To write the outputs and the
plots afresh: python -m tests.support.pages PAGE.md
"""

import io
import re
import shutil
import sys
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"

_EXAMPLE = re.compile(
    r"(?<!<!-- not run -->\n)^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
_NUMBER = re.compile(r"\d+\.\d+")
_TOLERANCE = 0.02  # Another machine may round a last digit the other way.


def run(page, names):
    """Run a page's blocks in the namespace `names`. Yield each one's match and its real output."""
    for example in _EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        output = io.StringIO()
        with redirect_stdout(output), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", UserWarning)
            exec(example["code"], names)
        shown_warnings = "".join(f"UserWarning: {warning.message}\n" for warning in caught)
        yield example, shown_warnings + output.getvalue()


def check(page):
    """Assert that a page shows its real output, and return the names that it has defined."""
    names = {}
    for example, output in run(page, names):
        shown = example["output"] or ""
        assert _NUMBER.sub("#", output).split() == _NUMBER.sub("#", shown).split()
        assert _numbers_in(output) == pytest.approx(_numbers_in(shown), rel=_TOLERANCE, abs=0.011)
    return names


def _numbers_in(text):
    return [float(number) for number in _NUMBER.findall(text)]


def update(page, folder):
    """Put the real outputs into a page, and its plots among the manual's."""
    text = page.read_text(encoding="utf-8")
    with chdir(folder):
        results = list(run(page, {}))
    for example, output in reversed(results):
        if example["output"] is not None:
            text = text[: example.start("output")] + output + text[example.end("output") :]
    page.write_text(text, encoding="utf-8")
    for plot in Path(folder).glob("*.png"):
        shutil.copy(plot, DOCS / "plots")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        update(Path(sys.argv[1]).resolve(), scratch)
