"""The report of `make gpu-report` is written whatever happens, and passes only if all steps do."""

import json
import sys

import pytest

from bench import gpu_report
from bench.gpu_report import Step


def python_step(title, code, is_pytest=False):
    return Step(title, [sys.executable, "-c", code], is_pytest)


@pytest.fixture
def report_of(tmp_path, monkeypatch):
    """Give a function that runs steps as if there were a GPU, and returns the fault and report."""
    monkeypatch.setattr(gpu_report, "why_no_gpu", lambda: None)
    monkeypatch.setattr(gpu_report, "describe_machine", lambda: "")  # It reads every package.

    def run(*steps):
        monkeypatch.setattr(gpu_report, "steps_for", lambda run_path: list(steps))
        fault = gpu_report.main(tmp_path)
        return fault, (tmp_path / "gpu-report.md").read_text(encoding="utf-8")

    return run


def test_with_no_gpu_it_says_so_and_fails(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "There is no GPU to use" in gpu_report.main(tmp_path)
    assert "There is no GPU to use" in (tmp_path / "gpu-report.md").read_text(encoding="utf-8")


def test_a_crash_does_not_stop_the_later_steps(report_of):
    fault, text = report_of(
        python_step("First", "import os; print('last words', flush=True); os.kill(os.getpid(), 9)"),
        python_step("Second", "print('3 passed')", is_pytest=True),
    )
    assert fault == "These steps failed: First"
    assert "| First | **failed**: exit status -9 |" in text
    assert "last words" in text
    assert "| Second | passed |" in text


def test_a_step_that_hangs_is_stopped(report_of, monkeypatch):
    monkeypatch.setattr(gpu_report, "_MOST_SECONDS", 0.5)
    fault, text = report_of(python_step("Hang", "import time; time.sleep(60)"))
    assert fault
    assert "stopped after 0.5 s" in text


def test_tests_that_were_all_skipped_are_a_failure(report_of):
    fault, text = report_of(python_step("Law", "print('9 skipped')", is_pytest=True))
    assert fault
    assert "no test ran" in text


def test_a_job_that_is_killed_leaves_the_earlier_steps(report_of, tmp_path):
    copy = tmp_path / "copy.md"
    copying = Step("Second", ["cp", str(tmp_path / "gpu-report.md"), str(copy)])
    report_of(python_step("First", "pass"), copying)
    text = copy.read_text(encoding="utf-8")
    assert "| First | passed |" in text
    assert "| Second | **not finished** |" in text


def test_the_times_are_this_runs_own(report_of, tmp_path):
    info = {"label": "a draw", "rivals": {"the CPU": 4}}
    entry = {"group": "Made up", "extra_info": info, "stats": {"median": 2}}
    saved = json.dumps({"gpuvol": {"GPU": "made up"}, "benchmarks": [entry]})
    saving = f"open({str(tmp_path / 'gpu-run.json')!r}, 'w').write({saved!r})"
    fault, text = report_of(python_step("Benchmark", saving))
    assert fault is None
    assert "| a draw | 2 s | 4 s (2.00×) |" in text

    _, text = report_of(python_step("Benchmark", "raise SystemExit(1)"))
    assert "The benchmark saved no times." in text
