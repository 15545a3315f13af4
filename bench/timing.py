"""Time a subject in turn with its rivals, so that a noisy machine slows them all alike."""

import tracemalloc
from collections.abc import Callable, Mapping
from statistics import median
from time import perf_counter, sleep
from typing import Any

Job = Callable[[], object]

# BLAS threads keep spinning for a while after a job, and would slow whatever is timed next.
_REST_SECONDS = 0.15

# A job that is shorter than this gets five times the rounds, and no rest.
_BRIEF_SECONDS = 0.02


class Race:
    """One benchmark: a subject, its rivals and its targets.

    It wraps pytest-benchmark's fixture. All that the report shows goes into `info`, which is
    saved in the run's JSON.
    """

    def __init__(self, benchmark: Any, rounds: int) -> None:
        self._benchmark = benchmark
        self._rounds = rounds
        self.info = benchmark.extra_info
        self.info.update(rivals={}, targets=[])

    def run(
        self,
        group: str,
        label: str,
        subject: Job,
        rivals: Mapping[str, Job] | None = None,
        *,
        most_rounds: int = 1000,
        warm: bool = False,
    ) -> float:
        """Time all jobs, and return the subject's median.

        `group` names the report's table, and `label` the row. `warm` says that the jobs need no
        warm-up calls.
        """
        rivals = rivals or {}
        rounds = self._rounds
        rest = _REST_SECONDS
        if not warm:
            for job in (*rivals.values(), subject):
                job()
            if seconds_of(subject) < _BRIEF_SECONDS:
                rounds *= 5
                rest = 0
        rival_times: dict[str, list[float]] = {name: [] for name in rivals}

        def time_rivals() -> None:
            for name, job in rivals.items():
                sleep(rest)
                rival_times[name].append(seconds_of(job))
            sleep(rest)

        self._benchmark.group = group
        self._benchmark.pedantic(subject, setup=time_rivals, rounds=min(rounds, most_rounds))
        self.info["label"] = label
        self.info["rivals"] = {name: median(times) for name, times in rival_times.items()}
        self.seconds = float(self._benchmark.stats["median"])
        return self.seconds

    def target(self, wording: str, value: float, met: bool) -> None:
        """Record a target. A miss does not fail the run, since it may be the machine's."""
        self.info["targets"].append({"wording": wording, "value": value, "met": bool(met)})

    def at_most(self, times: float, rival: str) -> None:
        """Set the target that the subject takes at most `times` as long as a rival."""
        ratio = self.seconds / self.info["rivals"][rival]
        self.target(f"time ÷ {rival} ≤ {times:g}", ratio, ratio <= times)

    def at_least(self, times: float, rival: str) -> None:
        """Set the target that the subject is at least `times` as fast as a rival."""
        speedup = self.info["rivals"][rival] / self.seconds
        self.target(f"speed-up over {rival} ≥ {times:g}", speedup, speedup >= times)

    def memory_at_most(self, megabytes: float, job: Job) -> None:
        """Set the target that a job allocates at most so much at once."""
        peak = peak_bytes_of(job) / 1e6
        self.target(f"extra peak MB ≤ {megabytes:g}", peak, peak <= megabytes)


def seconds_of(job: Job) -> float:
    """Run a job once, and return its time."""
    start = perf_counter()
    job()
    return perf_counter() - start


def peak_bytes_of(job: Job) -> int:
    """Run a job once, and return its peak memory. No kernel allocates behind tracemalloc."""
    tracemalloc.start()
    job()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def case(*values: Any, slow: bool) -> Any:
    """Return the parameters of one benchmark. A quick run leaves out the slow ones."""
    import pytest

    return pytest.param(*values, marks=[pytest.mark.slow] if slow else [])
