"""Draw from one large generated pool, and print the times and peak memory as JSON."""

import json
import os
import resource
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
import psutil

import gpuvol
from tests.support.clusters import loopback_cluster


def peak_megabytes() -> float:
    if sys.platform == "linux":  # where ru_maxrss starts from the peak of the parent process
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    start = perf_counter()
    result = job()
    return perf_counter() - start, result


def on_dask(lam: float) -> dict[str, Any]:
    import dask.array as da
    from distributed import Client

    X = da.random.default_rng(0).standard_normal((20_000_000, 50), chunks=(200_000, 50))

    def draw(pool: Any = X) -> Any:
        return gpuvol.volume_sample(pool, 100, lam=lam, rng=0)

    with loopback_cluster(n_workers=2, memory_limit="1GB") as cluster, Client(cluster) as client:
        draw(X[:800_000])
        rounds = [(timed((X.T @ X).compute)[0], *timed(draw)) for _ in range(3)]
        grams, draws, rows = zip(*rounds, strict=True)
        workers = max(client.run(peak_megabytes).values())
        found = {"gram": median(grams), "draw": median(draws), "worker MB": workers}
        if lam:  # the draw with the most passes
            victim = psutil.Process(next(iter(client.run(os.getpid).values())))
            threading.Timer(0.6 * median(draws), victim.kill).start()
            found["same after a kill"] = np.array_equal(draw(), rows[0]) and not victim.is_running()
    return found | {"driver MB": peak_megabytes()}


def on_sparse(lam: float) -> dict[str, Any]:
    import scipy.sparse

    part = scipy.sparse.random_array((100_000, 200), density=0.02, format="csr", random_state=0)
    X = scipy.sparse.vstack([part * (1 + k / 20) for k in range(20)], format="csr")
    gpuvol.volume_sample(part[:5000], 400, lam=lam, method="fastregvol")  # loads the kernels
    before = psutil.Process().memory_info().rss / 1e6
    seconds, _ = timed(lambda: gpuvol.volume_sample(X, 400, lam=lam, rng=0))
    return {"draw": seconds, "extra MB": peak_megabytes() - before}


if __name__ == "__main__":
    print(json.dumps({"dask": on_dask, "sparse": on_sparse}[sys.argv[1]](float(sys.argv[2]))))
