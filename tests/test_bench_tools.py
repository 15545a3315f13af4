import json

import numpy as np

from bench import baselines, compare, report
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
