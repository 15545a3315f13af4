"""Dask arrays: the same rows as in memory, in few passes, whatever the chunks and workers."""

import os
import re
from collections import Counter
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol.evaluation.generated import generated_pool
from tests.support.laws import BATCHED, SIGNIFICANCE, sampler_of

X = generated_pool(6000, 6)
UNEVEN = ((1, 0, 2500, 3, 0, 3496), (6,))
OPTIONS = {"size": 9, "lam": 1.0, "method": "fastregvol", "rng": 0}
PLAIN_CASES = [name for name, case in BATCHED.items() if case.is_plain]


@pytest.fixture(autouse=True)
def _synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


def draw(pool, **options):
    return gpuvol.volume_sample(pool, **OPTIONS | options)


def unknown_sizes(array):
    """Filter out nothing, after which Dask no longer knows the sizes of the chunks."""
    return array[da.ones(len(array), chunks=array.chunks[:1]) > 0]


def counting(array, chunks):
    """Return a Dask array, and a counter of how often each of its chunks is read."""
    reads = Counter()

    def read(chunk, block_id=None):
        reads[block_id] += 1
        return chunk

    return da.from_array(array, chunks).map_blocks(read, meta=array[:0]), reads


@pytest.mark.parametrize("name", BATCHED)
@pytest.mark.slow
def test_the_distributed_passes_draw_the_rows_that_memory_draws(name):
    """tests/sampling/test_law.py counts draws in memory, so equal rows have the right law."""
    case = BATCHED[name]
    n_draws = 40
    sample = sampler_of(case, "fastregvol")
    pool, reads = counting(case.X, ((30, len(case.X) - 30), -1))
    draws = sample(pool, n_draws=n_draws)
    assert min(reads.values()) > 2 * n_draws  # Each draw made passes of its own.
    assert_array_equal(draws, sample(case.X, n_draws=n_draws))


@pytest.mark.parametrize("name", PLAIN_CASES)
def test_law_of_forward_sampling(name):
    case = BATCHED[name]
    pool, reads = counting(case.X, (17, -1))
    assert case.p_value(gpuvol.volume_sample(pool, case.size, n_draws=3000, rng=0)) > SIGNIFICANCE
    assert set(reads.values()) == {2}  # for all the draws together


@pytest.mark.parametrize(
    "options", [{}, {"size": 3000}, {"lam": 0.0, "keep": [0, 77, 5999]}], ids=str
)
@pytest.mark.parametrize(
    "form",
    [
        lambda: da.from_array(X, UNEVEN),
        lambda: da.from_array(X, (700, 4)),
        lambda: unknown_sizes(da.from_array(X, UNEVEN)),
        lambda: da.from_array(X, (2000, 4)).map_blocks(scipy.sparse.csr_array),
    ],
    ids=["uneven and empty", "split columns", "unknown sizes", "sparse chunks"],
)
def test_any_chunking_gives_the_rows_that_memory_gives(form, options):
    for seed in range(3):
        assert_array_equal(draw(form(), rng=seed, **options), draw(X, rng=seed, **options))
    assert_allclose(gpuvol.leverage_scores(form()), gpuvol.leverage_scores(X))
    rows = np.array([5999, 0, 1, 2502, 1, 2501, 40, 3000])
    assert_allclose(gpuvol.fit_subset(form(), rows, rows), gpuvol.fit_subset(X, rows, rows))


@pytest.mark.parametrize("n_rows", [300, 30_000, 300_000])
@pytest.mark.parametrize(
    "options", [{}, {"lam": 0.0, "method": "auto"}, {"size": 150}, {"keep": [3, 299]}], ids=str
)
def test_a_draw_reads_each_chunk_at_most_four_times(n_rows, options):
    ill_conditioned = np.vander(np.random.default_rng(0).uniform(1, 2, n_rows), 7)
    pool, reads = counting(ill_conditioned, (n_rows // 5, -1))
    forms = [pool] if "keep" in options else [pool, unknown_sizes(pool)]
    for form in forms:
        reads.clear()
        draw(form, **options)
        assert 2 <= max(reads.values()) <= 4


def test_fit_subset_reads_only_the_chunks_it_needs():
    pool, reads = counting(X, (1000, -1))
    gpuvol.fit_subset(pool, [1, 2, 5500], [1, 2, 3])
    assert reads == {(0, 0): 1, (5, 0): 1}


@pytest.mark.parametrize("lam", [0.0, 1.0])
def test_one_seed_gives_the_same_rows_on_any_number_of_workers(cluster, lam):
    pool = da.from_array(X, (250, -1))
    options = {"lam": lam, "method": "auto", "n_draws": 2}
    expected = draw(pool, **options)
    with dask.config.set(scheduler="threads", num_workers=3):
        assert_array_equal(draw(pool, **options), expected)
    with Client(cluster):
        assert_array_equal(draw(pool, **options), expected)


def test_a_worker_killed_in_mid_draw_changes_nothing(cluster, tmp_path):
    log = str(tmp_path / "reads")

    def die_on_second_read(chunk, block_id=None):
        if block_id == (7, 0):
            with open(log, "a") as file:
                print(os.getpid(), file=file)
            if len(Path(log).read_text().split()) == 2:
                os.kill(os.getpid(), 9)
        return chunk

    pool = da.from_array(X, (500, -1)).map_blocks(die_on_second_read, meta=X[:0])
    with Client(cluster):
        assert_array_equal(draw(pool), draw(X))
    readers = Path(log).read_text().split()
    assert readers[1] not in readers[2:]
    assert len(readers) >= 4


@pytest.mark.parametrize("hide", [lambda pool: pool, unknown_sizes])
def test_nan_gets_the_error_that_it_gets_in_memory(cluster, hide):
    bad = X.copy()
    bad[4321, 5] = bad[5000, 0] = np.nan
    with pytest.raises(ValueError, match="row 4321, column 5") as in_memory:
        draw(bad)
    with Client(cluster), pytest.raises(ValueError, match="NaN") as on_cluster:
        draw(hide(da.from_array(bad, (700, 4))))
    assert str(on_cluster.value) == str(in_memory.value)


def test_what_dask_cannot_do_is_refused():
    pool = da.from_array(X, (700, -1))
    with pytest.raises(ValueError, match="never gathered"):
        draw(pool, method="regvol")
    with pytest.raises(ValueError, match="no rows"):
        draw(pool[pool[:, 0] > np.inf])
    with pytest.raises(ValueError, match="masked"):
        draw(da.ma.masked_greater(pool, 0))


def test_cupy_chunks_use_the_cuda_backend(cupy):
    chunks = {
        ("on-gpu", i, j): cupy.asarray(X[2000 * i :][:2000, 3 * j :][:, :3])
        for i in range(3)
        for j in range(2)
    }
    pool = da.Array(chunks, "on-gpu", ((2000,) * 3, (3, 3)), meta=X[:0])
    launches = getattr(cupy, "counts", Counter())["launches"]
    assert_array_equal(draw(pool), draw(X))
    assert not hasattr(cupy, "counts") or cupy.counts["launches"] > launches
    assert_array_equal(draw(pool, backend="numpy"), draw(X))
    assert_array_equal(draw(da.from_array(X, UNEVEN), backend="cupy"), draw(X))


def test_passes_have_keys_of_their_own_under_delayed_pure():
    keys = []

    def noting(graph, wanted, **_):
        tasks = graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph
        keys.extend(key for key in tasks if re.search("work_on_chunk|combine|gpuvol", str(key)))
        return dask.get(graph, wanted)

    with dask.config.set(delayed_pure=True, scheduler=noting):
        assert_array_equal(draw(da.from_array(X, (2000, -1))), draw(X))
    assert len(set(keys)) == len(keys) > 4
