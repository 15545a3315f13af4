"""A round knows which rows have which labels, and reads its limits as carefully as features."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

RNG = np.random.default_rng(0)
POOL = pd.DataFrame(RNG.normal(size=(100, 3)).round(3), columns=["heat", "dose", "depth"])
ROW = POOL.index.to_numpy()


@pytest.fixture
def select(gpuvol_cli):
    """Save a pool with some further columns, and return the JSON of a round."""

    def run(words, fails=None, **columns):
        POOL.assign(**columns).to_csv("pool.csv", index=False)
        result = gpuvol_cli("select pool.csv --seed 1 --json", words, fails=fails)
        return None if fails else json.loads(result.out) | {"said": result.err}

    return run


def fill(path, count=None, **targets):
    table = pd.read_csv(path)
    for name, values in targets.items():
        table[name] = pd.Series(np.asarray(values)[table.row[:count]])
    table.to_csv(path, index=False)


def test_blank_rows_do_not_fill_a_stratum_in_silence(select):
    zone = np.where(ROW < 10, "marsh", "field")
    Path("first.csv").write_text("row,y\n1,\n2,\n50,3\n51,4\n")
    words = "--target y --size 4 --strata zone --at-least 2 --labelled first.csv"
    said = select(words, zone=zone)["said"]
    assert "2 earlier rows that are still blank" in said
    assert "the strata 'marsh' need them" in said
    after_advice = select(f"{words} --exclude first.csv", zone=zone)
    assert sum(row < 10 for row in after_advice["rows"]) >= 2
    assert "still blank" not in after_advice["said"]


def test_a_row_with_all_its_targets_is_not_chosen_again(select):
    chosen = select("--target a --target b --size 10", a=POOL.heat, b=POOL.dose[:90])
    assert chosen["rows"] == list(range(90, 100))


def test_a_later_round_has_all_earlier_targets(select):
    select("--target mass --target purity --size 10 -o first.csv", purity=POOL.heat[:5])
    fill("first.csv", mass=POOL.heat, purity=POOL.dose, remark=["fine"] * 100)
    pd.read_csv("first.csv").to_csv("first.csv")  # This adds an index.
    second = select("--labelled first.csv --size 5", purity=POOL.heat[:5])
    assert sorted(second["targets"]) == ["mass", "purity"]
    assert second["features"] == ["heat", "dose", "depth"]

    select("--target mass --target colour --size 10 -o other.csv")
    assert "also has 'colour'" in select("--labelled other.csv --target mass --size 5")["said"]


def test_prices_and_dropped_columns_may_change(select, gpuvol_cli):
    select("--target y --cost fee --budget 30 -o first.csv", fee=2 + ROW % 3, stock=ROW % 9)
    fill("first.csv", y=POOL.heat)
    words = "--target y --cost fee --budget 30 --labelled first.csv"
    select(words, fee=12 + ROW % 3, stock=20 + ROW % 9, fails="a different pool")
    assert select(f"{words} --drop stock", fee=12 + ROW % 3, stock=20 + ROW % 9)["spent"] >= 24
    gpuvol_cli("fit pool.csv first.csv --target y --drop stock")


@pytest.mark.parametrize(
    ("costs", "budget", "unit", "remark"),
    [
        (["0.1 g", "0.1 g", "0.1 g", "100 mg"], "0.9", "g", "cells with mg were read in g"),
        (["0.1 g", "0.1 g", "0.1 g", "100 mg"], "900mg", "g", "spent 0.9 of 0.9 g"),
        (["1h 30m", "90 min"], "13.5", "hours", "the budget are in hours"),
        (["40 min"], "6h", "min", "spent 360 of 360 min"),
        (["$5"], "45", "$", "the budget are in $"),
        (["$5", "€5"], "45", "", "mixes $ and €"),
        (["5 USD", "5 EUR"], "45", "", "mixes USD and EUR"),
    ],
)
def test_costs_with_units(select, costs, budget, unit, remark):
    chosen = select(f"--cost uses --budget {budget}", uses=np.resize(costs, 100))
    assert (len(chosen["rows"]), chosen["unit"]) == (9, unit)
    assert remark in chosen["said"]


def test_a_budget_in_another_kind_of_unit_is_refused(select):
    select("--cost uses --budget 3h", uses="5 g", fails="the costs are in g")


@pytest.mark.parametrize("flag", ["--group", "--strata"])
def test_merged_spellings_are_noted(select, flag):
    core = np.resize(["CO", "Co", "N", "O"], 100)
    assert "core: merged spellings" in select(f"{flag} core --size 3", core=core)["said"]
    assert "merged" not in select(f"{flag} core --size 4 --keep-case core", core=core)["said"]


@pytest.mark.parametrize("limit", ["--cost fee --budget 400", "--group fee --size 80"])
@pytest.mark.parametrize("option", ["--skip-blank", "--missing drop"])
def test_rows_with_no_cost_or_group_can_be_passed_over(select, limit, option):
    fee = np.where(ROW < 20, np.nan, 1 + ROW / 100)
    select(limit, fee=fee, fails="--skip-blank")
    assert select(f"{limit} {option}", fee=fee)["rows"] == list(range(20, 100))


@pytest.mark.parametrize("flag", ["--cost", "--group", "--strata"])
def test_a_second_column_is_refused(select, capsys, flag):
    with pytest.raises(SystemExit):
        select(f"--size 5 {flag} heat {flag} dose")
    assert f"{flag} takes one column" in capsys.readouterr().err


def test_the_flag_that_keeps_a_column_keeps_the_others(select):
    words = "--cost fee --budget 30 --group tray"
    columns = {"fee": 1 + ROW % 3, "tray": np.resize(["a", "b"], 100) + (ROW // 10).astype(str)}
    said = select(words, **columns)["said"]
    assert "(the costs); --numeric keeps it" in said
    assert "(the groups); --categorical keeps it" in said
    features = select(f"{words} --numeric fee --categorical tray", **columns)["features"]
    assert features[:5] == ["heat", "dose", "depth", "fee", "tray=a1"]


def test_a_size_counts_groups(select):
    columns = {"tray": ROW // 10, "y": POOL.heat[:80]}
    chosen = select("--target y --group tray --size 25", **columns)
    assert chosen["rows"] == list(range(80, 100))
    assert "takes all 2 groups" in chosen["said"]
    select("--group tray --size 25", tray=ROW // 10, fails="--size is 25, but only 10 groups")
