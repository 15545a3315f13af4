"""Check and time a GPU, and write one report: python -m bench.gpu_report FOLDER

Each step runs in a process of its own, so that a crash or a hang ends only that step. The report is
written again after each step, so a job that is killed still leaves what it had found.
"""

import json
import platform
import re
import subprocess
import sys
from collections.abc import Sequence
from datetime import date
from importlib import metadata
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

from bench import report

ROOT = Path(__file__).parents[1]

_MOST_SECONDS = 3600  # A step that takes longer than this is taken to hang.
_PYTEST = (sys.executable, "-m", "pytest", "-q", "-ra", "--tb=short", "--color=no")
_ON_A_GPU = ("-k", "gpu and not stand_in")
_FIND_GPU = "from gpuvol.backends.cuda import probe; raise SystemExit(probe.why_no_device())"


class Step(NamedTuple):
    title: str
    command: Sequence[str]
    is_pytest: bool = False


class Outcome(NamedTuple):
    fault: str | None  # This is None if the step passed.
    output: str
    seconds: float


def steps_for(run_path: Path) -> list[Step]:
    """Return the steps. The benchmark saves its times at `run_path`."""
    check = [sys.executable, "-m", "gpuvol", "info", "--check", "--backend", "cupy"]
    saving = ["--benchmark-quiet", f"--benchmark-json={run_path}"]
    return [
        Step("Self-check", check),
        Step("Law tests", [*_PYTEST, *_ON_A_GPU, "tests/sampling"], is_pytest=True),
        Step(
            "Benchmark", [*_PYTEST, *_ON_A_GPU, "bench", "-W", "default", *saving], is_pytest=True
        ),
    ]


def run(command: Sequence[str], is_pytest: bool = False) -> Outcome:
    """Run a command in the clone, and return how it went. Its failure raises nothing."""
    start = perf_counter()
    try:
        process = subprocess.run(
            command,
            cwd=ROOT,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=_MOST_SECONDS,
        )
        fault = f"exit status {process.returncode}" if process.returncode else None
        printed = process.stdout
    except subprocess.TimeoutExpired as error:
        fault = f"stopped after {_MOST_SECONDS} s"
        printed = error.stdout or b""
    except OSError as error:
        fault = "could not start"
        printed = str(error).encode()
    output = printed.decode(errors="replace").strip()

    # pytest also succeeds when it has skipped every test, which would prove nothing.
    if is_pytest and not fault and not re.search(r"\d+ passed", output):
        fault = "no test ran"
    return Outcome(fault, output, perf_counter() - start)


def why_no_gpu() -> str | None:
    """Say why CuPy sees no GPU, or return None if it sees one, whether or not that works."""
    search = run([sys.executable, "-c", _FIND_GPU])
    if search.fault:
        return search.output or f"looking for one ended with {search.fault}"
    return None


def describe_machine() -> str:
    """Return a table of the code, the system, the GPUs and the CUDA packages."""
    commit = run(["git", "describe", "--always", "--dirty"])
    columns = "name,compute_cap,memory.total,driver_version"
    gpus = run(["nvidia-smi", f"--query-gpu={columns}", "--format=csv,noheader"])
    packages = {f"{package.name} {package.version}" for package in metadata.distributions()}
    of_cuda = sorted(name for name in packages if name.startswith(("cupy", "cuda", "nvidia")))
    facts = [
        ["commit", "unknown" if commit.fault else commit.output],
        ["system", f"{platform.platform()}, Python {platform.python_version()}"],
        ["nvidia-smi", "; ".join(gpus.output.splitlines())],
        ["CUDA packages", ", ".join(of_cuda) or "none"],
    ]
    return report.table(["date", str(date.today())], facts)


def times(run_path: Path) -> list[str]:
    """Return the tables of whatever times the benchmark saved."""
    try:
        saved = json.loads(run_path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return ["The benchmark saved no times."]
    facts = [[name, str(value)] for name, value in saved["gpuvol"].items()]
    paragraphs = [report.table(["benchmark", ""], facts), report.HOW_TO_READ]
    entries = saved["benchmarks"]
    for group in dict.fromkeys(entry["group"] for entry in entries):
        members = [entry for entry in entries if entry["group"] == group]
        paragraphs += [f"### {group}", report.timings_table(members)]
    return paragraphs


def describe_steps(steps: list[Step], outcomes: dict[str, Outcome], run_path: Path) -> list[str]:
    """Return a table of the steps' verdicts, then the times, and then what each step printed."""
    rows = []
    for step in steps:
        outcome = outcomes.get(step.title)
        if outcome is None:
            rows.append([step.title, "**not finished**", ""])
        else:
            verdict = f"**failed**: {outcome.fault}" if outcome.fault else "passed"
            rows.append([step.title, verdict, f"{outcome.seconds:.0f} s"])
    paragraphs = [report.table(["step", "verdict", "took"], rows), "## Times", *times(run_path)]
    for title, outcome in outcomes.items():
        paragraphs += [f"## Output: {title}", f"````text\n{outcome.output}\n````"]
    return paragraphs


def main(folder: Path) -> str | None:
    """Write gpu-report.md in `folder`. Return what was wrong, or None if every step passed."""
    folder.mkdir(parents=True, exist_ok=True)
    report_path = folder / "gpu-report.md"
    run_path = folder.resolve() / "gpu-run.json"
    run_path.unlink(missing_ok=True)  # An earlier run's times must not pass for this one's.
    heading = ["# gpuvol on a GPU", describe_machine()]

    def write(paragraphs: list[str]) -> None:
        report_path.write_text("\n\n".join([*heading, *paragraphs]) + "\n", encoding="utf-8")

    reason = why_no_gpu()
    if reason:
        verdict = f"There is no GPU to use, so nothing was checked or timed: {reason}"
        write([verdict])
        return f"{verdict}\nwrote {report_path}"

    steps = steps_for(run_path)
    outcomes: dict[str, Outcome] = {}
    write(describe_steps(steps, outcomes, run_path))
    for step in steps:
        print(f"{step.title} ... ", end="", flush=True)
        outcome = run(step.command, step.is_pytest)
        print(f"FAILED ({outcome.fault})" if outcome.fault else "passed", flush=True)
        outcomes[step.title] = outcome
        write(describe_steps(steps, outcomes, run_path))
    print(f"wrote {report_path}, which is the one file to send us")

    failed = [title for title, outcome in outcomes.items() if outcome.fault]
    return f"These steps failed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
