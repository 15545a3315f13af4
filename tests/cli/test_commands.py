import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpuvol.tables.writing.files import whole_file


@pytest.fixture
def pool(gpuvol_cli, frame):
    frame.drop(columns="price").to_csv("pool.csv", index=False)
    return frame


def select_and_label(gpuvol_cli, frame, arguments=""):
    chosen = gpuvol_cli("select pool.csv --size 15 --target price --seed 1", arguments).csv()
    assert chosen.price.isna().all()
    return chosen.assign(price=frame.price.to_numpy()[chosen.row])


def test_select_writes_rows_cells_and_an_empty_target(gpuvol_cli, pool):
    result = gpuvol_cli("select pool.csv --size 8")
    header, *lines = result.out.splitlines()
    source = Path("pool.csv").read_text().splitlines()
    assert header == f"row,{source[0]},label"
    assert lines == [f"{row},{source[row + 1]}," for row in result.csv().row]
    assert "120 rows, 4 columns" in result.err
    assert "has 6 coefficients\n" in result.err
    assert gpuvol_cli("select pool.csv --size 8 --seed", result.err.split()[-1]).out == result.out


def test_the_target_is_never_a_feature(gpuvol_cli, pool):
    pool.to_csv("full.csv", index=False)
    first, second = (
        json.loads(gpuvol_cli("select", name, "--size 8 --target Price --seed 3 --json").out)
        for name in ("pool.csv", "full.csv")
    )
    assert (first["rows"], first["features"]) == (second["rows"], second["features"])


def test_two_rounds_through_a_spreadsheet(gpuvol_cli, pool):
    first = select_and_label(gpuvol_cli, pool).sort_values("area")
    first.loc[first.index[:3], "price"] = np.nan
    resaved = first.assign(area=first.area.round(1), sold=pd.to_datetime(first.sold), remark="ok")
    resaved.rename(columns=str.upper).to_csv(
        "one.csv", sep=";", decimal=",", encoding="cp1252", date_format="%d/%m/%Y", index=False
    )
    second = select_and_label(gpuvol_cli, pool, "--labelled one.csv")
    assert not set(first.row) & set(second.row)
    second.to_excel("two.xlsx", index=False)

    result = gpuvol_cli("fit pool.csv one.csv two.xlsx --target price")
    assert "12 labels, 3 still blank" in result.err
    assert result.csv().row.tolist() == list(range(120))
    assert_allclose(result.csv().prediction, pool.price)
    report = json.loads(gpuvol_cli("fit pool.csv one.csv two.xlsx --target price --json").out)
    assert report["coefficients"]["town=Sète"] == pytest.approx(500)
    assert_allclose(report["predictions"], pool.price)


def test_dropped_rows_keep_the_numbering(gpuvol_cli, pool):
    pool.assign(slope=pool.slope.where(pool.index % 3 > 0)).drop(columns="price").to_csv(
        "pool.csv", index=False
    )
    labelled = select_and_label(gpuvol_cli, pool, "--missing drop")
    assert (labelled.row % 3).all()
    labelled.to_csv("labels.csv", index=False)
    predictions = (
        gpuvol_cli("fit pool.csv labels.csv --target price --missing drop").csv().prediction
    )
    assert_allclose(predictions, pool.price.where(pool.index % 3 > 0))


def test_fewer_labels_than_coefficients(gpuvol_cli, pool):
    assert json.loads(gpuvol_cli("select pool.csv --size 3 --json").out)["lam"] == 0
    gpuvol_cli("select pool.csv --size 3 --lam 0", fails="below the rank")


@pytest.mark.parametrize(
    "change",
    [
        lambda pool: pool[::-1],
        lambda pool: pool[1:],
        lambda pool: pool[:20],
        lambda pool: pool.assign(area=pool.area + 5),
    ],
    ids=["sorted", "a row deleted", "shorter", "a column changed"],
)
def test_labels_from_a_different_pool_are_refused(gpuvol_cli, pool, change):
    select_and_label(gpuvol_cli, pool).to_csv("labels.csv", index=False)
    change(pool).to_csv("other.csv", index=False)
    gpuvol_cli("fit other.csv labels.csv --target price", fails="different pool")
    gpuvol_cli("select other.csv --size 2 --labelled labels.csv", fails="different pool")


def test_a_few_rows_are_read_as_their_whole_pool_is(gpuvol_cli):
    amounts = ["0,5", *(f"{k},125" for k in range(1, 40))]  # only the first shows the decimal mark
    Path("pool.csv").write_text("a;b\n" + "".join(f"{a};{k % 7}\n" for k, a in enumerate(amounts)))
    Path("first.csv").write_text("row,y\n0,1\n")
    chosen = gpuvol_cli("select pool.csv --size 5 --labelled first.csv").csv()
    assert_allclose(chosen.a, chosen.row + 0.125)
    Path("labels.csv").write_text("row;a;b;y\n0;0.5;0;1,250\n1;1.125;1;2,500\n")
    gpuvol_cli("fit pool.csv labels.csv --target y", fails="--decimal")


def test_a_pool_of_text_alone_is_checked_by_its_text(gpuvol_cli):
    Path("pool.csv").write_text("kind,size\n" + "cat,big\ndog,big\ndog,small\n" * 5)
    Path("labels.csv").write_text("row,kind,size,y\n0,Cat,big,1\n1,dog,big,2\n2,dog,small,4\n")
    assert_allclose(
        gpuvol_cli("fit pool.csv labels.csv --target y --lam 0").csv().prediction, [1, 2, 4] * 5
    )
    Path("labels.csv").write_text("row,kind,size,y\n0,dog,small,1\n")
    gpuvol_cli("fit pool.csv labels.csv --target y", fails="different pool")


def test_bad_labels_are_refused(gpuvol_cli, pool):
    labelled = select_and_label(gpuvol_cli, pool)
    for message, bad in {
        "no row has a label": labelled.assign(price=None),
        "'dear'": labelled.assign(price=[*labelled.price[1:], "dear"]),
        "no column 'row'": labelled.drop(columns="row"),
        "labelled both": pd.concat([labelled, labelled[:1].assign(price=1)]),
    }.items():
        bad.to_csv("labels.csv", index=False)
        gpuvol_cli("fit pool.csv labels.csv --target price", fails=message)


def test_text_stays_text_and_still_comes_back(gpuvol_cli, pool):
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=2", 'a\r=3,"b"']
    pool = pool.assign(**{"=h": formulas * 20, "row": pool.area.round() % 9})
    pool.drop(columns="price").to_csv("pool.csv", index=False, quoting=1)
    labelled = select_and_label(gpuvol_cli, pool)
    assert set(labelled["'=h"]) == {"'=1+1", "'+A1", "'-A1", "'@SUM(A1)", "'=2", formulas[-1]}
    assert labelled.slope.min() < 0
    assert_allclose(labelled["pool.row"], pool.row[labelled.row])
    for saved in (labelled, labelled.replace("^'", "", regex=True)):  # some drop the apostrophe
        saved.to_csv("labels.csv", index=False, quoting=1)
        result = gpuvol_cli("fit pool.csv labels.csv --target price")
        assert "edited" not in result.err
        assert_allclose(result.csv().prediction, pool.price)


def test_labels_are_never_overwritten_by_accident(gpuvol_cli, pool):
    select_and_label(gpuvol_cli, pool).to_csv("labels.csv", index=False)
    before = Path("labels.csv").read_bytes()
    gpuvol_cli("select pool.csv --size 8 -o labels.csv", fails="--force")
    gpuvol_cli(
        "fit pool.csv labels.csv --target price -o labels.csv --force", fails="also an input"
    )
    gpuvol_cli("select pool.csv --size 500 -o labels.csv --force", fails="only 120 rows")
    assert Path("labels.csv").read_bytes() == before
    for _ in range(2):
        gpuvol_cli("fit pool.csv labels.csv --target price -o predictions.csv")
    gpuvol_cli("select pool.csv --size 8 -o labels.csv --force")
    assert len(pd.read_csv("labels.csv")) == 8


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def interrupted():
        with whole_file(tmp_path / "out") as file:
            file.write(b"half")
            raise KeyboardInterrupt

    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_errors_are_one_line(gpuvol_cli, pool):
    gpuvol_cli("select absent.csv --size 3", fails="absent.csv: No such file")
    gpuvol_cli("select pool.csv --size 9 --drop aera", fails="no column 'aera'")
    gpuvol_cli("select pool.csv --size 9 -o absent/out.csv", fails="does not exist")
    gpuvol_cli("evaluate pool.csv --target town", fails="must be numeric")
    gpuvol_cli("evaluate pool.csv --target area --plot plot.txt", fails=".png")


def test_evaluate(gpuvol_cli, pool):
    result = gpuvol_cli(
        "evaluate pool.csv --target area --sizes 6,12 120 --runs 30 --seed 0 --json --plot plot.png"
    )
    ratios = json.loads(result.out)["median_loss_ratio"]
    assert list(ratios) == [
        "volume",
        "leveraged volume",
        "leverage",
        "uniform",
        "default fit",
        "refined",
        "nonlinear",
    ]
    assert ratios["default fit"][0] < ratios["volume"][0]
    assert ratios["volume"][0] > ratios["volume"][1] > ratios["volume"][2] == pytest.approx(1)
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    table = gpuvol_cli("evaluate pool.csv --target area --sizes 2 --lam 5 --runs 5").out
    assert table.splitlines()[3].split()[0:3:2] == ["2", "-"]


def test_demo(gpuvol_cli):
    lines = gpuvol_cli("demo --rows 3000 --columns 6").out.splitlines()
    losses = {line.split()[0]: float(line.split()[-1]) for line in lines[4:10]}
    assert list(losses) == ["volume", "leverage", "uniform", "default", "refined", "all"]
    assert losses["all"] == 1 < losses["volume"] < 4
