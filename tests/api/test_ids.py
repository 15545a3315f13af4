"""Labels find their row by the user's own ids. All data is generated."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuvol

pytestmark = pytest.mark.usefixtures("gpuvol_cli")  # It moves to a scratch folder.

IDS = [f"{7 * k:04}" for k in range(58)] + ["-x", "1.10"]
POOL = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)).round(3), columns=["a", "b"])
POOL.insert(0, "sample", IDS)


def labels_from(text, pool=POOL, **options):
    Path("results.csv").write_text(text)
    study = gpuvol.Study(pool, "y", id="sample", **options)
    study.read_labels("results.csv")
    return {pool["sample"].iloc[row]: label for row, label in study.labels.y.items()}


def test_the_id_and_the_target_are_enough():
    text = "operator,y,sample,plate,date\nx,1.5,0021,p,today\nz,>2,0007,q,today\n"
    assert labels_from(text) == {"0007": 2, "0021": 1.5}


@pytest.mark.parametrize("name", ["all.csv", "all.xlsx", "all.parquet"])
def test_the_pool_may_be_reordered_and_may_grow(name):
    study = gpuvol.Study(POOL, "y", id="sample")
    study.add_labels(["0014", "-x", "1.10"], [1, 2, 3])
    study.write_labels(name, rows="all")
    newcomer = pd.DataFrame({"sample": ["1.1"], "a": [0.0], "b": [1.0]})
    grown = pd.concat([newcomer, POOL[::-1]]).set_index("sample")
    later = gpuvol.Study(grown, "y", id="sample")
    later.read_labels(name)
    assert grown.index[later.labels.index].tolist() == ["1.10", "-x", "0014"]
    assert later.labels.y.tolist() == [3, 2, 1]


def test_dropped_zeros_are_matched_with_a_warning():
    with pytest.warns(UserWarning, match="2 ids matched but for zeros.*'21' is '0021'"):
        assert labels_from("sample,y\n21,5\n7.0,6\n") == {"0007": 6, "0021": 5}


def test_0007_is_not_7():
    pool = POOL.assign(sample=["7", *IDS[1:]])
    assert labels_from("sample,y\n7,1\n0007,2\n", pool) == {"7": 1, "0007": 2}
    with pytest.warns(UserWarning, match="took the id '7' as it stands"):
        assert labels_from("sample,y\n7,1\n", pool) == {"7": 1}
    with pytest.raises(ValueError, match="may be any of '07', '0007'"):
        labels_from("sample,y\n7,1\n", POOL.assign(sample=["07", *IDS[1:]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sample,y\n0007,1\n0008,2\n", "the id '0008', which is not in column 'sample'"),
        ("sample,y\n0007,1\n-X,2\n", "did you mean '-x'"),
        ("sample,y\n0007,1\n0007,1\n", "the id '0007' more than once.*repeats=True"),
        ("sample,y\n0007,1\n,2\n0014,3\n", "a line with no 'sample'"),
        ("samples,y\n0007,1\n", "no column 'sample'; did you mean 'samples'"),
        ("sample,y\n0007,1\n0014,lost\n0021,2\n", r"line 3 \(sample 0014\)"),
    ],
)
def test_a_bad_id_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        labels_from(text)


def test_with_repeats_an_id_may_recur():
    assert labels_from("sample,y\n0007,1\n0007,4\n", repeats=True) == {"0007": 2.5}


@pytest.mark.parametrize(("first", "message"), [("0007", "'0007' more than"), (None, "in row 0")])
def test_every_row_of_the_pool_needs_its_own(first, message):
    with pytest.raises(ValueError, match=message):
        gpuvol.Study(POOL.assign(sample=[first, *IDS[1:]]), id="sample")


def test_ids_that_were_sorted_alone_are_caught():
    study = gpuvol.Study(POOL, "y", id="sample")
    study.write_labels("round.csv", range(10))
    returned = pd.read_csv("round.csv", dtype=str).assign(sample=IDS[9::-1], y=1)
    returned.to_csv("round.csv", index=False)
    with pytest.raises(ValueError, match="a different pool"):
        study.read_labels("round.csv")
    with pytest.warns(UserWarning, match="its other cells are not the pool's"):
        labels_from(returned.drop(columns="row").to_csv(index=False))


def test_values_that_are_indexed_by_id():
    study = gpuvol.Study(POOL, "y", id="sample")
    results = pd.Series({"0014": 5.0, "0007": 6.0})
    with pytest.raises(ValueError, match="other ids in its index"):
        study.add_labels([1, 2], results)
    study.add_labels(results.index, results)
    assert study.labels.y.to_dict() == {1: 6, 2: 5}


def test_the_commands(gpuvol_cli):
    pool = POOL.assign(sample=np.arange(60) * 3 + 100)
    pool.to_csv("pool.csv", index=False)
    pool[10:30].assign(y=3 * pool.a)[["y", "sample"]][::-1].to_csv("results.csv", index=False)
    Path("lost.csv").write_text("sample\n100\n103\n")
    words = "select pool.csv --id sample --labelled results.csv --exclude lost.csv --size 38"
    chosen = json.loads(gpuvol_cli(words, "--json").out)
    assert chosen["features"] == ["a", "b"]
    assert chosen["rows"] == [*range(2, 10), *range(30, 60)]

    predictions = gpuvol_cli("fit pool.csv results.csv --id sample --target y").csv()
    assert predictions["sample"].tolist() == pool["sample"].tolist()
    assert predictions.prediction.tolist() == pytest.approx(3 * pool.a)
    gpuvol_cli("fit pool.csv results.csv --target y", fails="a column of ids with --id")
