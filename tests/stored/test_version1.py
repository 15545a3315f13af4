import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

FOLDER = Path(__file__).with_name("version1")
RESULTS = json.loads((FOLDER / "results.json").read_text())
POOL = pd.read_csv(FOLDER / "pool.csv", dtype=str, keep_default_na=False)


def stored(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_a_label_file(gpuvol_cli):
    files = FOLDER / "pool.csv", FOLDER / "labels.csv"
    result = gpuvol_cli("fit", *files, "--target price --lam 0 --drop town zip opens")
    assert_allclose(result.csv().prediction, RESULTS["fit"])


@pytest.mark.filterwarnings("ignore:.*blank cell")
@pytest.mark.parametrize("again", [lambda x: x, lambda x: pickle.loads(pickle.dumps(x))])
def test_pickles(again):
    estimator, design = again(stored("estimator")), again(stored("design"))
    assert_allclose(estimator.predict(POOL), RESULTS["estimator"])
    assert estimator.get_params()["n_labels"] == len(estimator.rows_) == 14
    assert design.names == RESULTS["names"]
    assert_allclose(design.transform(POOL), design.X, atol=1e-12)
    X = np.column_stack([np.arange(12.0) ** 2 % 7, np.ones(12), np.arange(12.0)])
    assert_allclose(again(stored("array_estimator")).predict(X), RESULTS["array_estimator"])


@pytest.mark.parametrize(
    ("pool", "n_rows"),
    [("years.csv", 14), ("dashes.csv", 15), ("totals.csv", 14), ("row_names.tsv", 14)],
)
def test_label_files_of_pools_that_are_now_read_otherwise(gpuvol_cli, pool, n_rows):
    files = FOLDER / pool, FOLDER / f"{Path(pool).stem}_labels.csv"
    right = pd.read_csv(FOLDER / "totals.csv")[:14].astype({"a": float, "b": float})
    result = gpuvol_cli("fit", *files, "--target price --lam 0")
    assert len(result.csv()) == n_rows
    assert_allclose(result.csv().prediction[-14:], 10 * right.a + right.b)
    assert "matched by its cells" in result.err
    again = gpuvol_cli("select", files[0], "--size 3 --labelled", files[1]).csv()
    assert list(again)[-1] == "price"
    prices = result.csv().prediction[again.row].round(2)
    assert not prices.isin(pd.read_csv(files[1]).price.round(2)).any()


@pytest.mark.parametrize(("typed", "labels_under"), [("y", "y"), ("c4", "c4"), ("y", "c4")])
def test_labels_under_a_name_that_has_moved(gpuvol_cli, typed, labels_under):
    """Version 1 put R's names a, b and y one column too far left, and called the last c4."""
    a, b = np.random.default_rng(0).integers(10, 99, (2, 12))
    sent = pd.DataFrame({"a": np.arange(12) + 1, "b": a, "y": b, "c4": 0})
    Path("pool.tsv").write_text("a\tb\ty\n" + sent.to_csv(sep="\t", header=False, index=False))
    sent.assign(**{labels_under: a - 2 * b})[:6].to_csv("labels.csv", index_label="row")
    result = gpuvol_cli("fit pool.tsv labels.csv --lam 0 --target", typed)
    assert_allclose(result.csv().prediction, a - 2 * b)
