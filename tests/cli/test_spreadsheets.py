"""Label files on their way to a spreadsheet, and back from one in any locale."""

import os
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

AREA = 40.5 + 7 * np.arange(12)
PRICE = (100 * AREA + 7).astype(int)
FIT = "fit pool.csv labels.csv --target y --lam 0"


def write(lines, header="row;area;y"):
    Path("pool.csv").write_text("area\n" + "\n".join(map(str, AREA)))
    Path("labels.csv").write_text("\n".join([header, *lines]), encoding="utf-8")


def grouped(row, mark):
    return f"{PRICE[row]:,}".replace(",", mark)


@pytest.mark.parametrize(("separator", "unit"), [(";", ""), (";", " €"), (",", " €")])
def test_thousands_beside_our_own_points_need_the_flag(gpuvol_cli, separator, unit):
    lines = [f"{row};{AREA[row]};{grouped(row, '.')}{unit}" for row in range(6)]
    write([line.replace(";", separator) for line in lines], separator.join(["row", "area", "y"]))
    gpuvol_cli(FIT, fails="--decimal")
    result = gpuvol_cli(FIT, "--decimal comma")
    assert_allclose(result.csv().prediction, PRICE)
    assert "--decimal is for label files" in result.err


def test_a_guess_at_the_decimal_mark_is_noted(gpuvol_cli):
    write([f"{row},{AREA[row]},{grouped(row, '.')}" for row in range(6)], "row,area,y")
    result = gpuvol_cli(FIT)
    assert_allclose(result.csv().prediction, PRICE / 1000)
    assert "read '4.057' as 4.057 (see --decimal)" in result.err


@pytest.mark.parametrize("separator", ";,")
def test_cells_that_lost_their_point_match_and_show_the_locale(gpuvol_cli, separator):
    Path("pool.csv").write_text("lat,lon\n51.370,4.5\n52.5,3.125\n50.25,3.12\n53.125,2.5\n")
    lines = ["row;lat;lon;y", "0;51370;4.5;5.137", "1;52.5;3.125;5.250", "2;50.25;03. Dez;5.025"]
    Path("labels.csv").write_text("\n".join(lines).replace(";", separator))
    result = gpuvol_cli(FIT)
    assert_allclose(result.csv().prediction, [5137, 5250, 5025, 5312.5])
    assert "edited" not in result.err


@pytest.mark.parametrize("label", ["20%", "dear"])
def test_a_bad_label_is_found_by_its_line_and_row(gpuvol_cli, label):
    write(["7;;18", "", "9;;22", f"3;;{label}"])
    gpuvol_cli(FIT, fails=f"line 5 (row 3) has '{label}'")


@pytest.fixture
def pool(gpuvol_cli, frame):
    extra = {"zip": ["02139", "10001"] * 60, "remark": ["=1+1", "1.5", "x"] * 40}
    frame.assign(**extra).drop(columns="price").to_csv("pool.csv", index=False)
    return frame


def test_a_workbook_to_label(gpuvol_cli, pool):
    gpuvol_cli("select pool.csv --size 20 --target price --seed 1 -o labels.xlsx")
    book = openpyxl.load_workbook("labels.xlsx")
    header, *lines = book.active.rows
    assert [cell.value for cell in header] == ["row", "price", *list(pool)[:4], "zip", "remark"]
    assert book.active.freeze_panes == "C2"
    for row, price, area, *_, code, remark in lines:
        assert (price.value, area.value) == (None, pool.area[row.value])
        assert price.fill.fgColor.rgb != area.fill.fgColor.rgb
        assert code.data_type == remark.data_type == "s"
        assert remark.value == ["=1+1", "1.5", "x"][row.value % 3]
        price.value = pool.price[row.value]
    book.save("labels.xlsx")
    result = gpuvol_cli("fit pool.csv labels.xlsx --target price")
    assert_allclose(result.csv().prediction, pool.price)


def test_parquet_to_label(gpuvol_cli, pool):
    gpuvol_cli("select pool.csv --size 20 --target price -o labels.parquet")
    chosen = pd.read_parquet("labels.parquet")
    assert_allclose(chosen.area, pool.area[chosen.row])
    chosen.assign(price=pool.price[chosen.row].to_numpy()).to_parquet("labels.parquet")
    result = gpuvol_cli("fit pool.csv labels.parquet --target price")
    assert_allclose(result.csv().prediction, pool.price)
    gpuvol_cli("select pool.csv --size 20 -o labels.xls", fails=".xlsx")


@pytest.mark.parametrize(
    ("name", "read", "remark"),
    [
        ("p.csv", pd.read_csv, "'=1+1"),
        ("p.xlsx", partial(pd.read_excel, engine="openpyxl"), "=1+1"),
        ("p.parquet", pd.read_parquet, "=1+1"),
    ],
)
def test_predictions_in_each_format(gpuvol_cli, pool, name, read, remark):
    pool[["price"]][:20].to_csv("labels.csv", index_label="row")
    for _ in range(2):  # an earlier result is replaced without --force
        gpuvol_cli("fit pool.csv labels.csv --target price --copy remark -o", name)
    assert_allclose(read(name).prediction, pool.price)
    assert read(name).remark[0] == remark


LOCALES = {"English": (1033, ",", "."), "German": (1031, ".", ","), "French": (1036, "\u202f", ",")}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
@pytest.mark.parametrize("locale", LOCALES)
def test_through_libreoffice(gpuvol_cli, frame, tmp_path, locale):
    """The file is opened, given labels with their thousands grouped, and saved as shown."""
    language, group, _ = LOCALES[locale]
    tag = {"English": "en_US", "German": "de_DE", "French": "fr_FR"}[locale]
    pool = frame.assign(lat=[f"{50 + k / 8:.3f}" for k in frame.index % 17])
    price = (2 * pool.area.round() + 500 * (pool.town == "Ely") + 1000).astype(int)
    pool.assign(area=pool.area.round()).drop(columns="price").to_csv("pool.csv", index=False)

    def convert(name, form, *flags):
        profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
        command = [
            "soffice",
            profile,
            "--headless",
            *flags,
            "--convert-to",
            form,
            "--outdir",
            "saved",
        ]
        environment = os.environ | {"LC_ALL": f"{tag}.UTF-8"}
        subprocess.run([*command, name], check=True, capture_output=True, env=environment)

    def fitted(name):
        return gpuvol_cli("fit pool.csv", name, "--target price").csv().prediction

    gpuvol_cli("select pool.csv --size 20 --target price --seed 1 -o labels.xlsx")
    book = openpyxl.load_workbook("labels.xlsx")
    for row, label, *_ in list(book.active.rows)[1:]:
        label.value, label.number_format = price[row.value], "#,##0"
    book.save("labels.xlsx")
    convert("labels.xlsx", "xlsx")
    assert_allclose(fitted("saved/labels.xlsx"), price)

    chosen = gpuvol_cli("select pool.csv --size 20 --target price --seed 1").out.splitlines()
    typed = [f'"{price[int(line.split(",")[0])]:,}"'.replace(",", group) for line in chosen[1:]]
    lines = [chosen[0], *map(str.__add__, chosen[1:], typed)]
    Path("labels.csv").write_text("\n".join(lines), encoding="utf-8")
    for separator in (44, 59):
        saving = f"csv:Text - txt - csv (StarCalc):{separator},34,76,1,,{language},false,true,true"
        for name in ("labels.xlsx", "labels.csv"):
            opening = [f"--infilter=CSV:44,34,76,1,,{language},false,true"] * name.endswith("csv")
            convert(name, saving, *opening)
            assert_allclose(fitted("saved/labels.csv"), price)
