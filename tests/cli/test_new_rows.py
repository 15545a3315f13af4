"""`predict` reads a new table as the model's pool was read. All data is generated."""

import json
from codecs import BOM_UTF8
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvol

N = 90
NOISE = np.random.default_rng(0).normal(size=N).round(2)
DAYS = pd.date_range("2023-02-06", periods=N, freq="3D")


def fit(gpuvol_cli, table, flags="", **saving):
    y = pd.Series(np.arange(N) + (NOISE * 9).round(), dtype="Int64")
    table.assign(y=y.where(y.index % 2 == 0)).to_csv("pool.csv", index=False, **saving)
    target = "y" if saving.get("header", True) else f"c{table.shape[1] + 1}"
    said = gpuvol_cli(f"fit pool.csv --target {target} --save model.json --json", flags)
    return np.array(json.loads(said.out)["predictions"])


def predict(gpuvol_cli, name="new.csv"):
    report = json.loads(gpuvol_cli(f"predict model.json {name} --json").out)
    return np.array(report["predictions"]), " ".join(report["notes"])


def local_table(rng, decimal):
    """Columns whose few first rows leave their format open."""
    marks = str.maketrans(".,", ",." if decimal == "," else ".,")
    order, whole = rng.choice(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"]), rng.integers(500, 9000, N)
    columns = {
        "km": [f"{v:,}".translate(marks) for v in whole],
        "ratio": [f"{v:.3f}".translate(marks) for v in rng.uniform(0.5, 9, N)],
        "day": DAYS.strftime(str(order)),
        "born": (DAYS - pd.to_timedelta(rng.integers(3000, 30000, N), "D")).strftime("%d.%m.%y"),
        "share": [f"{v}%" for v in rng.integers(0, 60, N)],
        "mass": [
            f"{v} g" if v < 1000 else f"{v / 1000:.3f} kg".translate(marks) for v in whole // 3
        ],
        "grade": rng.choice(["Average", "Total", "Good", "Source: mixed"], N),
        "code": rng.choice(["01067", "02134", "90210"], N),
        "lap": [
            f"{v // 3600}:{v // 60 % 60:02}:{v % 60:02}".removeprefix("0:") for v in whole + 1500
        ],
        "gaps": np.where(rng.random(N) < 0.3, "", rng.integers(1, 9, N).astype(str)),
    }
    table = pd.DataFrame({name: columns[name] for name in rng.permutation([*columns])[:6]})
    return table.assign(hours=[f"{k % 7}{'.5' * (k > 60)}".translate(marks) for k in range(N)])


@pytest.mark.parametrize("seed", range(12))
def test_any_few_rows_of_the_pool_get_the_predictions_of_the_fit(gpuvol_cli, seed):
    rng = np.random.default_rng(seed)
    sep, decimal = [(",", "."), (";", ","), ("\t", ","), ("|", ".")][seed % 4]
    saving = {
        "sep": sep,
        "header": seed % 5 > 0,
        "encoding": str(rng.choice(["utf-8", "utf-8-sig"])),
    }
    expected = fit(gpuvol_cli, local_table(rng, decimal), **saving)
    lines = Path("pool.csv").read_bytes().removeprefix(BOM_UTF8).splitlines(keepends=True)
    for count in 1, 1, 2, 3, 6:
        rows = rng.choice(N, count, replace=False)
        Path("new.csv").write_bytes(b"".join([*lines[:-N], *(lines[row - N] for row in rows)]))
        assert_allclose(predict(gpuvol_cli)[0], expected[rows], atol=1e-9)


def test_the_pools_date_order_holds_unless_the_cells_say_otherwise(gpuvol_cli):
    expected = fit(gpuvol_cli, pd.DataFrame({"day": DAYS.strftime("%d/%m/%Y"), "x": NOISE}))
    Path("new.csv").write_text(f"day,x\n06/02/2023,{NOISE[0]}\n")
    values, notes = predict(gpuvol_cli)
    assert (values[0], "day first, as in the pool" in notes) == (pytest.approx(expected[0]), True)
    pd.DataFrame({"day": DAYS.strftime("%m/%d/%Y"), "x": NOISE})[:9].to_csv("new.csv", index=False)
    assert_allclose(predict(gpuvol_cli)[0], expected[:9])


def test_a_table_saved_in_another_locale_settles_its_own_mark(gpuvol_cli):
    table = pd.DataFrame({"a": 1.001 + np.arange(N) / 100, "b": NOISE}).round(3)
    expected = fit(gpuvol_cli, table, sep=";", decimal=",")
    table[:3].to_csv("new.csv", index=False)
    assert_allclose(predict(gpuvol_cli)[0], expected[:3])


@pytest.mark.parametrize(
    ("in_pool", "in_new"), [("{0}%", "{0}"), ("{0}%", "{1}"), ("{0}", "{0}%"), ("{1}", "{0}%")]
)
def test_a_percent_sign_that_came_or_went(gpuvol_cli, in_pool, in_new):
    def table(form):
        return pd.DataFrame(
            {"off": [form.format(k + 5, (k + 5) / 100) for k in range(N)], "x": NOISE}
        )

    expected = fit(gpuvol_cli, table(in_pool))
    table(in_new)[:3].to_csv("new.csv", index=False)
    values, notes = predict(gpuvol_cli)
    assert_allclose(values, expected[:3])
    assert "off: the pool has" in notes


def test_a_header_of_numbers_is_known_by_its_names(gpuvol_cli):
    table = pd.DataFrame({"400": NOISE, "410": NOISE[::-1]})
    expected = fit(gpuvol_cli, table)
    table[:1].to_csv("new.csv", index=False)
    assert_allclose(predict(gpuvol_cli)[0], expected[:1])


def test_a_number_that_equals_one_level_is_that_level(gpuvol_cli):
    table = pd.DataFrame({"shop": np.arange(N) // 30 + 1, "code": ["01067", "02134", "2.50"] * 30})
    expected = fit(gpuvol_cli, table, "--categorical shop code")
    table.astype(float).to_csv("new.csv", index=False)
    assert_allclose(predict(gpuvol_cli)[0], expected)
    design = gpuvol.design_matrix(pd.DataFrame({"c": ["1", "1", "01", "001"]}), categorical="c")
    assert not design.transform(pd.DataFrame({"c": ["1.0"]}))[0, 1:].any()


def test_typed_columns_meet_the_same_checks(gpuvol_cli):
    table = pd.DataFrame({"day": DAYS, "wait": [f"{20 + k % 17} min" for k in range(N)]})
    expected = fit(gpuvol_cli, table)
    table.assign(wait=pd.to_timedelta(table.wait)).to_parquet("new.parquet")
    assert_allclose(predict(gpuvol_cli, "new.parquet")[0], expected)
    table.assign(day=1675641600000).to_json("new.json", orient="records")
    gpuvol_cli("predict model.json new.json", fails="column 'day' of new.json should hold dates")
    table.assign(wait=DAYS).to_parquet("new.parquet")
    gpuvol_cli("predict model.json new.parquet", fails="column 'wait'")


@pytest.mark.parametrize(("factor", "shown"), [(10_000, "1.39e+06"), (0.001, "0.05"), (2, None)])
def test_values_far_outside_the_pool(gpuvol_cli, factor, shown):
    table = pd.DataFrame({"area": 50.0 + np.arange(N), "x": NOISE})
    fit(gpuvol_cli, table)
    (new := table.assign(area=table.area * factor)).to_csv("new.csv", index=False)
    note = f"area: has {shown}, far outside the pool's 50 to 139; check its unit"
    assert predict(gpuvol_cli)[1] == (note if shown else "")
    for form in (pd.DataFrame, np.array) if shown else ():
        model = gpuvol.VolumeRegressor(9).fit(form(table), NOISE)
        with pytest.warns(UserWarning, match="far outside the pool's 50 to 139"):
            model.predict(form(new))
