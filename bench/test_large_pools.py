"""Pools that are never in memory as a whole. Memory is that of a process of their own."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("lam", [0, 1])]


def measure(race, label, *arguments):
    """The process times itself, so that starting up is not counted."""
    command = [sys.executable, "-m", "bench.large_pools", *map(str, arguments)]
    root, found = Path(__file__).parents[1], {}
    race.run(
        "Pools larger than memory (generated; the time here is the whole process)",
        label,
        lambda: found.update(json.loads(subprocess.check_output(command, cwd=root))),
        most_rounds=1,
        warm=True,
    )
    return found


def test_dask(race, lam):
    found = measure(race, f"Dask, 20,000,000 × 50, λ = {lam}", "dask", lam)
    ratio = found["draw"] / found["gram"]
    race.info["note"] = f"draw {found['draw']:.1f} s, Dask's X.T @ X {found['gram']:.1f} s"
    race.target("draw ÷ Dask's X.T @ X ≤ 4", ratio, ratio <= 4)
    race.target("driver's peak MB ≤ 1000", found["driver MB"], found["driver MB"] <= 1000)
    race.target("workers' peak MB ≤ 1000", found["worker MB"], found["worker MB"] <= 1000)
    if lam:
        assert found["same after a kill"]


def test_sparse(race, lam):
    found = measure(race, f"CSR, 2,000,000 × 200, 2% non-zero, λ = {lam}", "sparse", lam)
    race.info["note"] = f"draw {found['draw']:.1f} s"
    race.target("extra peak MB ≤ 500", found["extra MB"], found["extra MB"] <= 500)
