"""A label file of version 3, which stores a whole study."""

from pathlib import Path

import pytest

import gpuvol

FOLDER = Path(__file__).parent / "label_files3"


@pytest.mark.parametrize("name", ["all.csv", "all.xlsx"])
def test_a_stored_study(name):
    study = gpuvol.Study(FOLDER / "pool.csv", id="sample", repeats=True)
    study.read_labels(FOLDER / name)
    study.add_labels(["002"], {"mass": [6]})  # It joins the 1 and 2 that were stored.
    assert study.labels.fillna(-1).to_dict() == {
        "mass": {2: 3, 4: 0.1 + 0.2, 5: -1},
        "purity": {2: 99, 4: -1, 5: -1},
    }
    assert study.pending_rows.tolist() == [4, 5, 6]
    assert repr(study).endswith("1 labelled, 3 pending, 1 excluded>")
