"""Pools that are never in memory as a whole. Memory is that of a process of their own."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("lam", [0, 1])]


def measure(race, label, *arguments):
    """Run a process that times itself, so that starting up is not counted."""
    command = [sys.executable, "-m", "bench.large_pools", *map(str, arguments)]
    root = Path(__file__).parents[1]
    results = {}
    race.run(
        "Pools larger than memory (generated; the time here is the whole process)",
        label,
        lambda: results.update(json.loads(subprocess.check_output(command, cwd=root))),
        most_rounds=1,
        warm=True,
    )
    return results


def test_dask(race, lam):
    results = measure(race, f"Dask, 20,000,000 × 50, λ = {lam}", "dask", lam)
    ratio = results["draw"] / results["gram"]
    race.info["note"] = f"draw {results['draw']:.1f} s, Dask's X.T @ X {results['gram']:.1f} s"
    race.target("draw ÷ Dask's X.T @ X ≤ 4", ratio, ratio <= 4)
    race.target("driver's peak MB ≤ 1000", results["driver MB"], results["driver MB"] <= 1000)
    race.target("workers' peak MB ≤ 1000", results["worker MB"], results["worker MB"] <= 1000)
    if lam:
        assert results["same after a kill"]


def test_sparse(race, lam):
    results = measure(race, f"CSR, 2,000,000 × 200, 2% non-zero, λ = {lam}", "sparse", lam)
    race.info["note"] = f"draw {results['draw']:.1f} s"
    race.target("extra peak MB ≤ 500", results["extra MB"], results["extra MB"] <= 500)
