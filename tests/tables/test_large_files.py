"""A pool that is read in parts gives what it gives when read whole."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpuvol.evaluation.generated import generated_pool
from gpuvol.runtime import memory
from gpuvol.sampling import plan
from gpuvol.tables import large

SELECT = "--size 12 --lam 0.5 --seed 2 --target c1"


@pytest.fixture(params=["pool.npy", "parts"])
def pool(request, gpuvol_cli, monkeypatch):
    X = np.column_stack([generated_pool(6000, 4), np.arange(6000), np.ones(6000)])
    X[[5, 4000], 2] = np.nan
    frame = pd.DataFrame(X, columns=[f"c{k}" for k in range(1, 7)])
    frame.to_parquet("whole.parquet")
    np.save("pool.npy", X)
    Path("parts").mkdir()
    Path("parts/_SUCCESS").touch()
    for number, start in enumerate(range(0, 6500, 500)):
        frame[start : start + 500].to_parquet(f"parts/part.{number}.parquet", row_group_size=300)
    monkeypatch.setattr(large, "LARGE_BYTES", 1000)
    monkeypatch.setattr(memory, "BLOCK_BYTES", 30_000)
    monkeypatch.setattr(plan, "fastest", lambda *_: "fastregvol")  # so that a seed agrees
    return request.param


def test_select_and_fit(gpuvol_cli, pool):
    results = []
    for source in (pool, "whole.parquet"):
        selected = gpuvol_cli("select", source, SELECT, "-o labels.csv --force")
        assert "c3: 2 blank cells" in selected.err
        assert "c5: left out (looks like an id)" in selected.err
        again = gpuvol_cli("select", source, SELECT, "--labelled labels.csv")
        fitted = gpuvol_cli("fit", source, "labels.csv --target c1")
        results.append((Path("labels.csv").read_text() + again.out, fitted.csv()))
    assert results[0][0] == results[1][0]
    assert_allclose(results[0][1], results[1][1])


def test_select_on_a_cluster(gpuvol_cli, pool, cluster):
    on_cluster = gpuvol_cli("select", pool, SELECT, "--scheduler", cluster.scheduler_address)
    assert on_cluster.out == gpuvol_cli("select whole.parquet", SELECT).out


def test_what_a_large_pool_cannot_hold_is_named(gpuvol_cli):
    Path("parts").mkdir()
    gpuvol_cli("select parts --size 2", fails="no .parquet files")
    pd.DataFrame({"a": [1.0, 2.0], "b": ["x", "y"]}).to_parquet("parts/0.parquet")
    pd.DataFrame({"a": [3.0, np.inf], "b": ["x", "y"]}).to_parquet("parts/1.parquet")
    gpuvol_cli("select parts --size 2", fails="'b' of parts is not numeric")
    gpuvol_cli("select parts --size 2 --drop b", fails="infinity in row 3")
    pd.DataFrame({"a": [1.0]}).to_parquet("parts/2.parquet")
    gpuvol_cli("select parts --size 2", fails="same columns")
