"""No label is lost or invented, and outputs are what their names say. All data is generated."""

import gzip
import json
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from numpy.testing import assert_allclose

import gpuvol
from gpuvol.models.features import Features
from gpuvol.selection.scores import compare_with_uniform

RNG = np.random.default_rng(0)
POOL = pd.DataFrame(RNG.normal(size=(200, 3)).round(2), columns=list("abc"))
Y = (3 * POOL.a + RNG.normal(size=200)).round(2)
Z = (2 * Y - POOL.b).round(2)


def report_of(gpuvol_cli, *words):
    return json.loads(gpuvol_cli(*words, "--json").out)


@pytest.mark.parametrize("n_other", [40, 7, 44])
def test_a_second_outcome_is_no_feature(gpuvol_cli, n_other):
    grades = pd.Series(np.where(Y > 0, "good", "bad"))
    POOL.assign(y=Y[:40], z=Z[:n_other], grade=grades[:40], gaps=POOL.c[::2] ** 2).to_csv(
        "pool.csv", index=False
    )
    report = report_of(gpuvol_cli, "fit pool.csv --target y")
    assert [*report["coefficients"]] == ["a", "b", "c", "gaps"]
    assert any(note.startswith("z: left out (known only") for note in report["notes"])
    assert report_of(gpuvol_cli, "select pool.csv --target y --size 5")["features"] == [
        "a",
        "b",
        "c",
        "gaps",
    ]
    assert "z" in report_of(gpuvol_cli, "fit pool.csv --target y --columns a z")["coefficients"]


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx", "out.jsonl", "out.tsv.gz", "out.feather"])
def test_a_file_that_may_hold_labels_needs_force(gpuvol_cli, name):
    POOL.assign(y=Y[:20], z=Z[:20]).to_csv("pool.csv", index=False)
    fit = f"fit pool.csv --target y -o {name}"
    gpuvol_cli(fit, "--copy a")
    gpuvol_cli(fit, "--copy a")
    for flags in "--copy y", "--copy z", "--target z":
        gpuvol_cli(fit, flags, "--force")
        gpuvol_cli(fit, flags, fails="--force")


def test_a_label_typed_beside_a_prediction_is_kept(gpuvol_cli):
    POOL.assign(y=Y[:20]).to_csv("pool.csv", index=False)
    Path("out.csv").write_text("row,prediction\n0,1.5\n1,2.5,2.7\n")
    gpuvol_cli("fit pool.csv --target y -o out.csv", fails="--force")


@pytest.mark.parametrize("name", ["next.csv", "next.parquet"])
def test_labels_with_units_among_placeholders(gpuvol_cli, name):
    kilos = (Y + 20).round(1)
    cells = [f"{v} kg" if k < 30 else "<0.5" if k == 30 else "TODO" for k, v in enumerate(kilos)]
    POOL.assign(y=[own.replace("<0.5", "TODO") for own in cells]).to_csv("pool.csv", index=False)
    said = gpuvol_cli(f"select pool.csv --target y --size 170 -o {name}").err
    assert "30 rows already labelled" in said
    assert report_of(gpuvol_cli, f"fit pool.csv {name} --target y")["n_labels"] == 30
    Path("more.csv").write_text(f"row,y\n40,{kilos[40] * 1000:.0f} g\n41,{kilos[41]}\n42,TODO\n")
    found = report_of(gpuvol_cli, "fit pool.csv more.csv --target y")["predictions"]
    POOL.assign(y=kilos[[*range(30), 40, 41]]).to_csv("pool.csv", index=False)
    assert_allclose(found, report_of(gpuvol_cli, "fit pool.csv --target y")["predictions"])
    POOL.assign(y=cells).to_csv("pool.csv", index=False)
    assert "31 rows already labelled" in gpuvol_cli("select pool.csv --target y --size 3").err


def workbook(name, **sheets):
    with xlsxwriter.Workbook(name) as book:
        for title, cells in sheets.items():
            sheet = book.add_worksheet(title)
            for (row, column), value in cells.items():
                sheet.write(row, column, value)


def cells_of(table):
    lines = [table.columns.tolist(), *table.to_numpy().tolist()]
    return {(i, j): value for i, line in enumerate(lines) for j, value in enumerate(line)}


def test_the_sheet_with_the_labels_is_the_one(gpuvol_cli):
    POOL.to_csv("pool.csv", index=False)
    labels, blank = (cells_of(pd.DataFrame({"row": range(12), "y": y})) for y in (Y[:12], ""))
    workbook("labels.xlsx", workings=cells_of(POOL), sent=blank, done=labels)
    assert report_of(gpuvol_cli, "fit pool.csv labels.xlsx --target y")["n_labels"] == 12
    workbook("labels.xlsx", one=labels, other=labels)
    gpuvol_cli("fit pool.csv labels.xlsx --target y", fails="labels in the sheets 'one', 'other'")


def test_a_stray_cell_in_the_far_corner_costs_nothing(gpuvol_cli):
    workbook("pool.xlsx", only=cells_of(POOL) | {(1_048_575, 16_383): "x", (5, 900): " "})
    tracemalloc.start()
    said = gpuvol_cli("select pool.xlsx --size 5").err
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ("200 rows, 3 columns" in said, "XFD1048576" in said, peak < 1e8) == (True, True, True)


def test_an_exclude_file_has_no_rows_in_its_header_or_index(gpuvol_cli):
    POOL.to_csv("pool.csv", index=False)
    for options in {}, {"header": False}, {"sep": "\t", "encoding": "utf-16"}:
        pd.Series([50, 60, 70]).to_csv("lost.csv", **options)
        said = gpuvol_cli("select pool.csv --size 5 --exclude lost.csv").err
        assert "excluded 3 rows (50, 60, 70)" in said
    pd.Series([50, 60, 70]).to_csv("lost.csv", index=False)
    said = gpuvol_cli("select pool.csv --size 5 --exclude lost.csv").err
    assert "may be a header, but row 0 is excluded too" in said
    assert "excluded 4 rows (0, 50, 60, 70)" in said


@pytest.mark.parametrize("depth", [300, 30_000])
@pytest.mark.parametrize(("opening", "closing"), [('{"k":', "}"), ("[", "]"), ('{"}":\n', "}")])
def test_deeply_nested_json_lines(tmp_path, capsys, opening, closing, depth):
    from gpuvol.cli.main import main

    (path := tmp_path / "pool.jsonl").write_text(
        f'{{"a":1,"b":{opening * depth}1{closing * depth}}}\n' * 2
    )
    assert main(["select", str(path), "--size", "1"]) == 1
    assert ": error: " in capsys.readouterr().err.splitlines()[-1]


def test_several_targets(gpuvol_cli):
    POOL.to_csv("pool.csv", index=False)
    sent = gpuvol_cli("select pool.csv --size 30 --target y --target z --seed 0").csv()
    assert [*sent] == ["row", "a", "b", "c", "y", "z"]
    sent.assign(y=Y[sent.row].to_numpy(), z=Z[sent.row[:20]].reset_index(drop=True)).to_csv(
        "l.csv", index=False
    )
    both = gpuvol_cli(
        "fit pool.csv l.csv --target y --target z --interval --save m.json --plot p.png"
    ).csv()
    assert [*both] == ["row", "y", "y_low", "y_high", "z", "z_low", "z_high"]
    for name in "yz":
        alone = gpuvol_cli(f"fit pool.csv l.csv --target {name} --interval").csv()
        assert_allclose(both.filter(regex=f"^{name}"), alone.iloc[:, 1:])
    assert_allclose(gpuvol_cli("predict m.json pool.csv --interval").csv(), both)
    reports = report_of(gpuvol_cli, "fit pool.csv l.csv --target y --target z")["targets"]
    assert [(own["target"], own["n_labels"]) for own in reports] == [("y", 30), ("z", 20)]
    gpuvol_cli("evaluate pool.csv --target a --target b", fails="one target")


READERS = {
    "tsv": lambda name: pd.read_csv(name, sep="\t"),
    "csv.gz": lambda name: pd.read_csv(gzip.open(name)),  # noqa: SIM115
    "json": pd.read_json,
    "jsonl": lambda name: pd.read_json(name, lines=True),
    "feather": pd.read_feather,
    "parquet": pd.read_parquet,
}


@pytest.mark.parametrize("suffix", READERS)
def test_outputs_are_what_their_names_say(gpuvol_cli, suffix):
    pool = POOL.assign(id=np.arange(200) + 500, zip=["02134", "01067"] * 100, text="=1+1")
    pool.assign(y=Y[:30]).to_csv("pool.csv", index=False)
    gpuvol_cli(f"select pool.csv --target y --size 9 -o next.{suffix}")
    assert len(READERS[suffix](f"next.{suffix}")) == 9
    expected = report_of(gpuvol_cli, f"fit pool.csv next.{suffix} --target y")["predictions"]
    gpuvol_cli(f"fit pool.csv --target y --copy id a zip text -o out.{suffix}")
    found = READERS[suffix](f"out.{suffix}")
    assert_allclose(found.prediction, expected)
    assert (found.id.dtype.kind, found.a.dtype.kind) == ("i", "f")
    assert found.text[0] == "'" * ("sv" in suffix) + "=1+1"
    assert suffix != "json" or json.loads(Path("out.json").read_text())[0]["zip"] == "02134"
    gpuvol_cli("fit pool.csv --target y -o out.npy", fails="cannot be written")


@pytest.mark.parametrize("output", ["", "-o out.csv"])
def test_on_a_terminal_the_verdict_comes_last(gpuvol_cli, monkeypatch, output):
    levels = {f"k{j}": RNG.choice(list("pqrstuv"), 200) for j in range(50)}
    POOL.assign(**levels, y=Y[:60]).to_csv("pool.csv", index=False)
    assert gpuvol_cli("fit pool.csv --target y -o piped.csv").out.count("\n") == 305
    for stream in sys.stdout, sys.stderr:
        monkeypatch.setattr(stream, "isatty", lambda: True)
    said = gpuvol_cli("fit pool.csv --target y", output)
    lines = (said.out + said.err).splitlines()
    assert (len(lines) <= 40, "RMSE" in " ".join(lines[-6:])) == (True, True)
    assert lines[[own.startswith("feature") for own in lines].index(True) + 1].startswith("a ")
    assert "k49=" in "".join(
        vars(gpuvol_cli("fit pool.csv --target y --verbose", output)).get(k) for k in ("out", "err")
    )


@pytest.mark.parametrize("name", ["next.csv", "next.parquet"])
def test_costs_groups_and_strata(gpuvol_cli, name):
    prices, read = 5 + np.arange(200) % 9, pd.read_csv if name.endswith("csv") else pd.read_parquet
    pool = POOL.assign(
        price=[f"${v}" for v in prices], plate=np.arange(200) // 4, site=list("nsew") * 50
    )
    pool.to_csv("pool.csv", index=False)
    flags = "--cost price --budget 300 --group plate --strata site --at-least 3 --ordered"
    report = report_of(gpuvol_cli, f"select pool.csv --target y {flags} -o {name}")
    sent = read(name)
    assert sent.row.tolist() == report["rows"] != sorted(report["rows"])
    assert 280 < report["spent"] == prices[sent.row].sum() <= 300
    assert report["strata"] == dict.fromkeys("ensw", report["n_groups"])
    assert set(sent.plate.value_counts()) == {4}
    sent.assign(y=Y[sent.row].to_numpy()).to_csv("done.csv", index=False)
    fitted = report_of(gpuvol_cli, "fit pool.csv done.csv --target y")["coefficients"]
    assert [*fitted] == report["features"] == ["a", "b", "c", "site=n", "site=s", "site=w"]
    later = report_of(gpuvol_cli, "select pool.csv --labelled done.csv --size 4")
    assert (later["target"], later["features"]) == ("y", report["features"])
    assert (
        "price"
        in report_of(gpuvol_cli, "fit pool.csv done.csv --target y --numeric price")["coefficients"]
    )
    gpuvol_cli("select pool.csv --cost price --budget 4", fails="cheapest row costs 5")
    gpuvol_cli("select pool.csv --cost a --budget 4", fails="the cost of row")


def test_select_scores_its_rows(gpuvol_cli):
    POOL.to_csv("pool.csv", index=False)
    report = report_of(gpuvol_cli, "select pool.csv --size 8 --seed 0 --ordered")
    expected = gpuvol.design_scores(gpuvol.design_matrix(POOL).X, report["rows"])
    assert_allclose([report["scores"][key] for key in "daig"], expected)
    said = gpuvol_cli("select pool.csv --size 8 --seed 0")
    assert said.csv().row.tolist() == sorted(report["rows"])
    saving = 1 - expected.i / report["scores"]["i_of_uniform_rows"]
    assert f"has {saving:.0%} less variance on these than on 8 random rows" in said.err


def test_a_pool_with_more_columns_than_rows_gets_the_same_scores():
    X = np.random.default_rng(0).normal(size=(20, 60))
    design = gpuvol.design_matrix(X)
    rows = np.arange(8)
    comparison = compare_with_uniform(Features.from_design(design, "numpy"), rows, 0.0)
    information = (design.X[rows].T @ design.X[rows] + np.diag(design.penalties(1.0))) / 8
    variances = np.diag(design.X @ np.linalg.solve(information, design.X.T))
    assert (comparison.lam, comparison.chosen) == (1, pytest.approx(variances.mean()))
