"""The manual's examples run, and its links lead somewhere."""

import re
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest

import gpuvol
from gpuvol.cli.arguments import build_parser
from gpuvol.evaluation.generated import generated_embeddings
from tests.support import pages
from tests.support.pages import DOCS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


def blocks(page):
    """By language, the first of each."""
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return dict(reversed(found))


@pytest.mark.slow
def test_the_example_for_embeddings(gpuvol_cli):
    vectors, example = generated_embeddings(500, 48), blocks(DOCS / "embeddings.md")
    texts = [f"review {k}" for k in range(500)]
    pd.DataFrame({"embedding": list(vectors), "text": texts}).to_parquet("reviews.parquet")
    exec(example["python"], names := {"rate": lambda own: vectors[own.index, 0] - vectors[0, 0]})
    assert names["model"].r2_ > 0.9
    gpuvol_cli(example["sh"].removeprefix("gpuvol"))
    assert list(pd.read_excel("to_label.xlsx", engine="calamine")) == ["row", "rating", "text"]


def test_the_example_in_the_readme():
    pages.check(ROOT / "README.md")


def test_another_model_on_a_studys_labels():
    names = pages.check(DOCS / "study.md")
    assert names["trees"].score(names["pool"], names["truth"]) > 0.3


def test_the_tutorial_for_a_table():
    pages.check(DOCS / "tutorials" / "table.md")
    assert Path("concrete.png").exists()


@pytest.mark.parametrize("name", ["benchmark", "spectra"])
def test_a_tutorial_with_no_plot(name):
    pages.check(DOCS / "tutorials" / f"{name}.md")


@pytest.mark.slow
def test_the_tutorial_for_embeddings():
    for package in "sentence_transformers", "vaderSentiment":
        if not find_spec(package):
            pytest.skip(f"{package} is not installed")
    pages.check(DOCS / "tutorials" / "embeddings.md")
    assert Path("sentiment.png").exists()


def test_the_recipes():
    names = pages.check(DOCS / "recipes.md")
    assert len(set(names["rows"])) == len(set(names["columns"])) == names["k"]
    study = names["study"]
    to_assay = pd.read_excel("to_assay.xlsx", engine="calamine")
    assert list(to_assay) == ["row", "activity", "smiles", "id"]
    study.add_labels(to_assay.row, to_assay.smiles.str.contains("Cl").astype(float))
    assert study.fit(nonlinear=True).r2_ > 0.8


@pytest.mark.parametrize("shown", ["mean 2.5", "median 1.5", ""])
def test_a_page_with_wrong_output_fails(shown):
    page = Path("page.md")
    page.write_text(f"```python\nprint('mean 1.5')\n```\n\n```text\n{shown}\n```\n")
    with pytest.raises(AssertionError):
        pages.check(page)


def test_the_reference_has_every_public_name_and_command():
    python = (DOCS / "reference" / "python.md").read_text()
    assert set(re.findall(r":: gpuvol\.(\w+)", python)) == set(gpuvol.__all__)
    commands = (DOCS / "reference" / "commands.md").read_text()
    in_help = re.findall(r"^    (\w+) ", build_parser().format_help(), re.MULTILINE)
    assert re.findall(r":path: (\w+)", commands) == in_help


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.filterwarnings("ignore:.*negative prediction")
def test_the_example_of_a_study(frame):
    # The pool has every price, so the label file goes out filled in.
    names = {"gpuvol": gpuvol, "pool": frame, "measure": lambda rows: frame.price[rows]}
    exec(blocks(DOCS / "study.md")["python"], names)
    assert len(names["study"].labelled_rows) == 90
    assert names["model"].score(frame, frame.price) > 0.99
