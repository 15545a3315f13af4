"""A pool that is read in parts gives what it gives when read whole."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpuvol.evaluation.generated import generated_pool
from gpuvol.runtime import memory
from gpuvol.sampling import plan
from gpuvol.tables.reading import large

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


@pytest.mark.parametrize("extra", ["constant", "index", "blank"])
def test_a_plain_npy_file_is_not_encoded_by_columns(gpuvol_cli, monkeypatch, extra):
    last = {"constant": np.ones(900), "index": np.arange(900), "blank": np.r_[np.nan, 1:900] ** 0.5}
    X = np.column_stack([generated_pool(900, 4), last[extra]])
    np.save("pool.npy", X)

    def one_round():
        selected = gpuvol_cli("select pool.npy --size 12 --seed 2")
        selected.csv().assign(label=np.arange(12) ** 2).to_csv("labels.csv", index=False)
        return selected, gpuvol_cli("fit pool.npy labels.csv --target label --interval")

    whole, whole_fit = one_round()
    monkeypatch.setattr(large, "LARGE_BYTES", 1000)
    if extra == "constant":
        monkeypatch.delattr("gpuvol.rounds.pool.large_design")
    mapped, mapped_fit = one_round()
    assert (mapped.out, mapped.err) == (whole.out, whole.err)
    assert mapped_fit.err == whole_fit.err
    assert_allclose(mapped_fit.csv(), whole_fit.csv())


def test_select_on_a_cluster(gpuvol_cli, pool, cluster):
    on_cluster = gpuvol_cli("select", pool, SELECT, "--scheduler", cluster.scheduler_address)
    assert on_cluster.out == gpuvol_cli("select whole.parquet", SELECT).out


def test_what_a_large_pool_cannot_hold_is_named(gpuvol_cli):
    Path("parts").mkdir()
    gpuvol_cli("select parts --size 2", fails="no .parquet files")
    pd.DataFrame({"a": [1.0, 2.0], "b": ["x", "y"]}).to_parquet("parts/0.parquet")
    pd.DataFrame({"a": [3.0, np.inf], "b": ["x", "y"]}).to_parquet("parts/1.parquet")
    gpuvol_cli("select parts --size 2", fails="data row 3 (counting from 0) has 'inf'")
    pd.DataFrame({"a": [1.0]}).to_parquet("parts/2.parquet")
    gpuvol_cli("select parts --size 2", fails="same columns")


def write_parts(frame, folder="parts", step=40):
    Path(folder).mkdir(parents=True)
    for start in range(0, len(frame), step):
        frame[start : start + step].to_parquet(f"{folder}/{start}.parquet")


def test_a_folder_with_embeddings_text_categories_and_dates(gpuvol_cli, frame):
    vectors = np.random.default_rng(1).normal(size=(120, 6)).astype(np.float32)
    pool = frame.assign(text=[f"review {k}" for k in range(120)], embedding=list(vectors))
    price = frame.price + vectors @ np.arange(6.0)
    write_parts(pool.drop(columns="price"))
    chosen = gpuvol_cli("select parts --size 30 --target price --seed 0").csv()
    assert list(chosen) == ["row", "area", "slope", "town", "sold", "text", "price"]
    chosen.assign(price=price[chosen.row].to_numpy()).to_csv("labels.csv", index=False)
    assert_allclose(
        gpuvol_cli("fit parts labels.csv --target price --lam 0").csv().prediction, price
    )


@pytest.mark.parametrize(
    ("first", "second", "fails"),
    [
        ([7, 9], ["N1", "N2"], "'odd' has numbers in parts/0.parquet but text in parts/1.parquet"),
        (pd.to_datetime([1, 2]), pd.to_datetime([3, 4], utc=True), None),
        ([None, None], [1.5, 2.5], None),
    ],
)
def test_a_column_whose_type_differs_between_files(gpuvol_cli, first, second, fails):
    Path("parts").mkdir()
    for number, odd in enumerate([first, second]):
        pd.DataFrame({"a": [number, 5.5], "odd": odd}).to_parquet(f"parts/{number}.parquet")
    gpuvol_cli("select parts --size 4", fails=fails)
    assert gpuvol_cli("select parts --size 4 --drop odd").csv().a.tolist() == [0, 5.5, 1, 5.5]


def test_linked_partitions_are_read_and_earlier_label_files_still_match(gpuvol_cli, frame):
    pool = frame[["area", "slope"]]
    write_parts(pool[:40], "elsewhere")
    write_parts(pool[40:], "parts/year=2024")
    Path("parts/year=2023").symlink_to(Path("elsewhere").resolve())
    Path("parts/year=2024/loop").symlink_to(Path("parts").resolve())
    labels = pool.assign(y=pool.area + 100 * pool.slope)
    # Without the link, the rows of 2024 were numbered from 0.
    labels[40:50].reset_index(drop=True).to_csv("labels.csv", index_label="row")
    result = gpuvol_cli("fit parts labels.csv --target y")
    assert_allclose(result.csv().prediction, labels.y)
    assert "'year': only in the folders' names" in result.err


def test_mixed_currencies_are_noticed_in_a_part_that_is_wholly_labelled(gpuvol_cli, monkeypatch):
    monkeypatch.setattr(large, "LARGE_BYTES", 1000)
    Path("parts").mkdir()
    frame = pd.DataFrame(generated_pool(200, 2), columns=["a", "b"])
    frame[:100].assign(price=["$5", "€7"] * 50).to_parquet("parts/0.parquet")
    frame[100:].assign(price="").to_parquet("parts/1.parquet")
    assert "which were not converted" in gpuvol_cli("select parts --size 3 --target price").err


def write_dates(*parts):
    Path("parts").mkdir()
    for number, texts in enumerate(parts):
        pd.DataFrame({"made": texts}).to_parquet(f"parts/{number}.parquet")


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
@pytest.mark.parametrize("open_part", [0, 1])
def test_one_part_settles_the_order_of_dates_for_all(gpuvol_cli, form, open_part):
    parts = [pd.date_range("2023-03-10", periods=9)]
    parts.insert(open_part, pd.date_range("2023-05-01", periods=9))
    write_dates(*(days.strftime(form) for days in parts))
    age = (parts[0].append(parts[1]) - pd.Timestamp("2023-01-01")).days
    pd.DataFrame({"y": age})[::3].to_csv("labels.csv", index_label="row")
    result = gpuvol_cli("fit parts labels.csv --target y --lam 0")
    assert_allclose(result.csv().prediction, age)


def test_parts_with_different_orders_of_dates_are_refused(gpuvol_cli):
    write_dates(["25/03/2023", "01/04/2023"], ["02/04/2023"], ["04/03/2023", "04/26/2023"])
    clash = "day first in parts/0.parquet ('25/03/2023'), but the month first in parts/2.parquet"
    gpuvol_cli("select parts --size 2", fails=clash)


def test_the_remarks_of_every_part_are_kept(gpuvol_cli):
    Path("parts").mkdir()
    for number, prices in enumerate([["$5", "€7"], ["$6", "€8"], ["$4", "£9"]]):
        pd.DataFrame({"price": prices}).to_parquet(f"parts/{number}.parquet")
    said = gpuvol_cli("select parts --size 2").err
    assert said.count("which were not converted") == 2
    assert "£" in said
