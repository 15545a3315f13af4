"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pandas as pd
import pytest

from gpuvol.evaluation.generated import generated_embeddings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    """By language, the first of each."""
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return dict(reversed(found))


@pytest.mark.slow
def test_the_example_for_embeddings(gpuvol_cli):
    vectors, example = generated_embeddings(500, 48), blocks(ROOT / "docs" / "embeddings.md")
    texts = [f"review {k}" for k in range(500)]
    pd.DataFrame({"embedding": list(vectors), "text": texts}).to_parquet("reviews.parquet")
    exec(example["python"], names := {"rate": lambda own: vectors[own.index, 0] - vectors[0, 0]})
    assert names["model"].r2_ > 0.9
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
