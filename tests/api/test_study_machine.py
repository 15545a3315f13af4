"""Random histories of a study, beside a plain dictionary of what has been paid for."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from pandas.testing import assert_frame_equal

import gpuvol

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SEEDED = {"derandomize": True, "database": None, "deadline": None}
N_ROWS = 40
TARGETS = ["u", "v"]
POOL = pd.DataFrame(np.random.default_rng(0).normal(size=(N_ROWS, 2)).round(3), columns=["a", "b"])
POOL["name"] = [f"{row:03}" for row in range(N_ROWS)]
POOL["u"] = pd.Series({0: "1.25", 1: ">8"})

NUMBERS = st.sampled_from([1.234, -99.0, 0.0, 0.125, 1e-7, 1234.0]) | st.floats(-1e20, 1e20)
BOUNDS = {"<LOD": np.nan, ">10": 10.0, "<0.05": 0.05, "≥1.2500": 1.25}
CELLS = NUMBERS | st.sampled_from([np.nan, *BOUNDS])
ROWS = st.lists(st.integers(0, N_ROWS - 1), min_size=1, max_size=4, unique=True)
FORMATS = st.sampled_from(["csv", "xlsx", "parquet"])
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "decimal": st.sampled_from(["point", "comma"]),
        "na": st.sampled_from(["-99", "0"]),
        "encoding": st.sampled_from(["cp1252", "cp1251"]),
        "dates": st.just("dmy"),
        "id": st.just("name"),
    },
)


def assert_same_state(study, other):
    assert_frame_equal(study.labels, other.labels, check_exact=True)
    assert study.pending_rows.tolist() == other.pending_rows.tolist()
    assert study.labelled_rows.tolist() == other.labelled_rows.tolist()
    assert repr(study) == repr(other)


@settings(max_examples=25, **SEEDED)
@given(st.data(), OPTIONS, st.booleans(), FORMATS)
def test_a_stored_study_comes_back_the_same(data, options, repeats, ending):
    study = gpuvol.Study(POOL, TARGETS, repeats=repeats, **options)
    for _ in range(3):
        rows = data.draw(ROWS)
        values = [[data.draw(CELLS) for _ in TARGETS] for _ in rows]
        study.add_labels(rows, values, force=not repeats)
    study.exclude(data.draw(ROWS))
    with tempfile.TemporaryDirectory() as folder:
        study.write_labels(f"{folder}/all.{ending}", rows="all")
        later = gpuvol.Study(POOL, TARGETS, repeats=repeats, **options)
        later.read_labels(f"{folder}/all.{ending}")
        assert_same_state(later, study)
        # The bounds are still bounds if both write the same file.
        study.write_labels(f"{folder}/first.csv", rows="all")
        later.write_labels(f"{folder}/second.csv", rows="all")
        assert Path(folder, "first.csv").read_bytes() == Path(folder, "second.csv").read_bytes()
        study.read_labels(f"{folder}/all.{ending}")
        assert_same_state(later, study)


class Laboratory(RuleBasedStateMachine):
    """It measures each row and target at most once, and an assay may fail."""

    @initialize(with_id=st.booleans(), repeats=st.booleans())
    def start(self, with_id, repeats):
        self.scratch = tempfile.TemporaryDirectory()
        self.options = {"id": "name" if with_id else None, "repeats": repeats, "random_state": 0}
        self.study = gpuvol.Study(POOL, TARGETS, **self.options)
        self.paid = {(0, "u"): 1.25, (1, "u"): ">8"}
        self.asked = set()
        self.barred = set()
        self.files = []

    def teardown(self):
        if hasattr(self, "scratch"):
            self.scratch.cleanup()

    def new_path(self, ending):
        self.files.append(Path(self.scratch.name, f"{len(self.files)}.{ending}"))
        return self.files[-1]

    def measure(self, data, rows, target, cells=CELLS):
        column = [np.nan if (row, target) in self.paid else data.draw(cells) for row in rows]
        self.paid |= {
            (row, target): cell for row, cell in zip(rows, column, strict=True) if cell == cell
        }
        return column

    @property
    def complete(self):
        return {row for row, _ in self.paid if all((row, name) in self.paid for name in TARGETS)}

    @precondition(lambda self: len(self.asked | self.barred) < N_ROWS - 8)
    @rule()
    def select(self):
        rows = set(self.study.select(4).tolist())
        assert not rows & (self.asked | self.barred | self.complete)
        self.asked |= rows

    @rule(data=st.data(), rows=ROWS, assay=st.sampled_from(TARGETS))
    def add(self, data, rows, assay):
        self.study.add_labels(rows, {assay: self.measure(data, rows, assay)})
        self.asked |= set(rows)

    @rule(data=st.data(), rows=ROWS)
    def send_out_and_read_back(self, data, rows):
        path = self.new_path("csv")
        self.study.write_labels(path, rows)
        sheet = pd.read_csv(path, dtype=str, keep_default_na=False)
        for target in TARGETS:
            for line, cell in enumerate(self.measure(data, rows, target)):
                if cell == cell:
                    sheet.loc[line, target] = cell if cell in BOUNDS else f"{cell:.17e}"
        sheet[::-1].to_csv(path, index=False)
        self.study.read_labels(path)
        self.asked |= set(rows)

    @rule(rows=ROWS)
    def exclude(self, rows):
        self.study.exclude(rows)
        self.barred |= set(rows)

    @rule(rows=ROWS)
    def fail_halfway(self, rows):
        with pytest.raises(ValueError, match="'spilt'"):
            self.study.add_labels(
                rows, {"u": [5.0] * len(rows), "v": ["spilt"] * len(rows)}, force=True
            )

    @precondition(lambda self: self.asked)
    @rule(ending=FORMATS, with_rounds=st.booleans())
    def restart(self, ending, with_rounds):
        self.study.write_labels(self.new_path(ending), rows="all")
        self.study = gpuvol.Study(POOL, TARGETS, **self.options)
        self.study.read_labels(*(self.files if with_rounds else self.files[-1:]))

    @invariant()
    def no_label_is_lost_changed_or_moved(self):
        rows = sorted({row for row, _ in self.paid})
        expected = pd.DataFrame(np.nan, pd.Index(rows, name="row"), TARGETS)
        for place, cell in self.paid.items():
            expected.loc[place] = (BOUNDS | {">8": 8}).get(cell, cell)
        assert_frame_equal(self.study.labels, expected, check_exact=True)
        assert set(self.study.labelled_rows) == self.complete
        assert set(self.study.pending_rows) == self.asked - self.complete - self.barred


TestLaboratory = Laboratory.TestCase
TestLaboratory.settings = settings(
    max_examples=20, stateful_step_count=15, suppress_health_check=list(HealthCheck), **SEEDED
)
