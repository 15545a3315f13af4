"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    """By language, the first of each."""
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return dict(reversed(found))


@pytest.mark.slow
def test_the_example_for_embeddings(gpuvol_cli, capsys):
    example = blocks(ROOT / "docs" / "embeddings.md")
    exec(example["python"], {})
    assert capsys.readouterr().out == example[""]
    gpuvol_cli(example["sh"].removeprefix("gpuvol"))
    assert list(pd.read_excel("to_label.xlsx", engine="calamine")) == ["row", "rating", "text"]


def test_the_example_in_the_readme():
    exec(blocks(ROOT / "README.md")["python"], names := {})
    assert names["model"].score(names["X"], names["y"]) > 0.9


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
