"""Draw from one large generated pool, and print the times and peak memory as JSON.

Run it as `python -m bench.large_pools dask|sparse LAM`.
"""

import json
import os
import resource
import sys
import threading
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil

import gpuvol
from bench.timing import seconds_of
from tests.support.clusters import loopback_cluster


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    if sys.platform == "linux":
        # There ru_maxrss starts from the peak of the parent process.
        status = Path("/proc/self/status").read_text()
        kibibytes = int(status.partition("VmHWM:")[2].split()[0])
        return kibibytes * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # macOS counts in bytes.


def on_dask(lam: float) -> dict[str, Any]:
    """Time a draw from 8 GB of rows on two workers with 1 GB each."""
    import dask.array as da
    from distributed import Client

    X = da.random.default_rng(0).standard_normal((20_000_000, 50), chunks=(200_000, 50))

    def draw(pool: Any = X) -> Any:
        return gpuvol.volume_sample(pool, 100, lam=lam, rng=0)

    with loopback_cluster(n_workers=2, memory_limit="1GB") as cluster, Client(cluster) as client:
        draw(X[:800_000])  # This loads the kernels.
        gram_times = []
        draw_times = []
        draws = []
        for _ in range(3):
            gram_times.append(seconds_of((X.T @ X).compute))
            draw_times.append(seconds_of(lambda: draws.append(draw())))
        results = {
            "gram": median(gram_times),
            "draw": median(draw_times),
            "worker MB": max(client.run(peak_megabytes).values()),
        }
        if lam:
            # A draw with a ridge has the most passes, so kill a worker in the middle of one.
            worker_ids = list(client.run(os.getpid).values())
            worker = psutil.Process(worker_ids[0])
            threading.Timer(0.6 * median(draw_times), worker.kill).start()
            is_same = np.array_equal(draw(), draws[0])
            results["same after a kill"] = is_same and not worker.is_running()
    return results | {"driver MB": peak_megabytes()}


def on_sparse(lam: float) -> dict[str, Any]:
    """Time a draw from sparse rows that would take 3.2 GB if they were dense."""
    import scipy.sparse

    part = scipy.sparse.random_array((100_000, 200), density=0.02, format="csr", random_state=0)
    X = scipy.sparse.vstack([part * (1 + k / 20) for k in range(20)], format="csr")
    gpuvol.volume_sample(part[:5000], 400, lam=lam, method="fastregvol")  # This loads the kernels.
    megabytes_before = psutil.Process().memory_info().rss / 1e6
    seconds = seconds_of(lambda: gpuvol.volume_sample(X, 400, lam=lam, rng=0))
    return {"draw": seconds, "extra MB": peak_megabytes() - megabytes_before}


if __name__ == "__main__":
    measure = {"dask": on_dask, "sparse": on_sparse}[sys.argv[1]]
    print(json.dumps(measure(lam=float(sys.argv[2]))))
