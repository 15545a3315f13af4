import json

import numpy as np
import pytest

from bench import baselines, compare, few_rows, real_rows, report
from tests.support.laws import ALL_SUBSETS, SIGNIFICANCE


def saved_run(folder, seconds, floor):
    target = {"wording": "time ≤ 1", "value": seconds, "met": seconds <= 1}
    info = {"label": "auto", "rivals": {"X.T @ X": floor}, "targets": [target]}
    entry = {
        "name": "draw",
        "group": "One draw",
        "params": {"dtype": "float64"},
        "extra_info": info,
    }
    run = {"benchmarks": [entry | {"stats": {"median": seconds}}], "datetime": "2026-01-01"}
    run |= {"gpuvol": {"CPU": "made up", "threads": 1, "GPU": "none"}, "skipped": {"gpu": "no GPU"}}
    folder.mkdir()
    (folder / "run.json").write_text(json.dumps(run))
    return str(folder)


def test_a_regression_is_told_from_a_slower_machine(tmp_path):
    old = saved_run(tmp_path / "old", 1, 1)
    assert compare.main(old, saved_run(tmp_path / "busy", 2, 2)) == 0
    assert compare.main(old, saved_run(tmp_path / "worse", 2, 1)) == 1


def test_the_report_shows_misses_and_skips(tmp_path):
    saved_run(tmp_path / "run", 2, 1)
    text = report.write_report(tmp_path / "run" / "run.json").read_text()
    assert all(part in text for part in ("**missed**", "| gpu | no GPU |", "1 s (0.50×)"))
    assert (tmp_path / "run" / "msd-float64.png").exists()


def test_the_numpy_baseline_is_the_same_algorithm():
    case, rng = ALL_SUBSETS["size above d"], np.random.default_rng(0)
    draws = np.array([baselines.regvol(case.X, case.size, rng) for _ in range(2000)])
    assert case.p_value(draws) > SIGNIFICANCE


def test_the_report_puts_real_rows_first_and_marks_generated_ones(tmp_path):
    path = tmp_path / "run" / "run.json"
    saved_run(path.parent, 2, 1)
    run = json.loads(path.read_text())
    groups = ["Widths (generated)", report.REAL_ROWS_GROUP]
    run["benchmarks"] = [run["benchmarks"][0] | {"group": group} for group in groups]
    path.write_text(json.dumps(run))
    text = report.write_report(path).read_text()
    assert text.index("| Pools of real rows |") < text.index("| Widths (generated) |")
    assert text.index("## Pools of real rows") < text.index("## Widths (generated)")


@pytest.mark.parametrize("name", ["text", "text_layer_norm", "herg", "soil", "housing", "msd32"])
def test_real_rows_that_are_missing_are_not_replaced(tmp_path, name):
    for folder in None, tmp_path:
        with pytest.raises(real_rows.MissingDataError, match=r"needs .* in the DATA folder"):
            real_rows.SOURCES[name].load(folder)


def test_a_pool_of_real_rows_keeps_their_dead_columns():
    rows = real_rows.SOURCES["digits"].load(None)
    pool = real_rows.resampled(rows, 5000)
    assert pool.shape == (5000, 64)
    assert set(map(bytes, pool)) <= set(map(bytes, rows))
    assert np.count_nonzero(~pool.any(axis=0)) == 3


def test_the_leverage_baseline_takes_dead_columns():
    X = np.diag([1.0, 0.0, 1.0])
    lam = baselines.workable_lam(X, 0)
    assert 0 < lam < 1e-12
    assert set(baselines.leverage_sample(X, 50, np.random.default_rng(0), lam)) == {0, 2}


def test_the_error_of_a_few_rows_is_the_distance_from_their_span():
    X = np.array([[1.0, 0, 0], [2, 0, 0], [5, 3, 4]])
    assert few_rows.squared_error(X, np.array([0, 1])) == pytest.approx(25)
