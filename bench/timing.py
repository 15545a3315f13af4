"""Time a subject in turn with its rivals, so that a noisy machine slows them all alike."""

import tracemalloc
from collections.abc import Callable, Mapping
from statistics import median
from time import perf_counter, sleep
from typing import Any

Job = Callable[[], object]

_REST = 0.15  # seconds; BLAS threads keep spinning for a while, and would slow whatever is next
_BRIEF = 0.02  # a job shorter than this gets more rounds, and no rest


class Race:
    """Wraps pytest-benchmark's fixture. All that the report shows goes into its JSON."""

    def __init__(self, benchmark: Any, rounds: int) -> None:
        self._benchmark, self._rounds = benchmark, rounds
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
        """Return the subject's median. With `warm`, the caller has warmed everything up."""
        rivals = rivals or {}
        brief = False
        if not warm:
            for job in (*rivals.values(), subject):
                job()
            brief = _seconds(subject) < _BRIEF
        samples: dict[str, list[float]] = {name: [] for name in rivals}

        def time_rivals() -> None:
            for name, job in rivals.items():
                sleep(0 if brief else _REST)
                samples[name].append(_seconds(job))
            sleep(0 if brief else _REST)

        self._benchmark.group, self.info["label"] = group, label
        rounds = min(self._rounds * (5 if brief else 1), most_rounds)
        self._benchmark.pedantic(subject, setup=time_rivals, rounds=rounds)
        self.info["rivals"] = {name: median(times) for name, times in samples.items()}
        self.seconds = float(self._benchmark.stats["median"])
        return self.seconds

    def target(self, wording: str, value: float, met: bool) -> None:
        """A miss is reported and does not fail the run: it may be the machine's."""
        self.info["targets"].append({"wording": wording, "value": value, "met": bool(met)})

    def at_most(self, times: float, rival: str) -> None:
        ratio = self.seconds / self.info["rivals"][rival]
        self.target(f"time ÷ {rival} ≤ {times:g}", ratio, ratio <= times)

    def memory_at_most(self, limit: float, job: Job) -> None:
        tracemalloc.start()
        job()
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        self.target(f"extra peak MB ≤ {limit:g}", megabytes, megabytes <= limit)

    def at_least(self, times: float, rival: str) -> None:
        speedup = self.info["rivals"][rival] / self.seconds
        self.target(f"speed-up over {rival} ≥ {times:g}", speedup, speedup >= times)


def _seconds(job: Job) -> float:
    start = perf_counter()
    job()
    return perf_counter() - start
