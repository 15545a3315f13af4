"""The hot kernels hide the memory's latency, as far as their machine code can show."""

import pytest

from gpuvol.backends.cuda import sources
from tests.support.machine_code import loads_in_flight

pytestmark = pytest.mark.slow

LEAST_IN_FLIGHT = 8
HOT_KERNELS = ("add_outer", "bounds", "downdate", "first_trials", "grams", "leverages", "matvec")
HOT = [(kernel, name) for kernel in HOT_KERNELS for name in sources.INSTANTIATIONS[kernel]]


def fetches_ahead(name: str) -> bool:
    """Say whether a kernel is meant to load one step while it multiplies another."""
    return name not in ("add_outer", "matvec") and not name.endswith(", 1>")


@pytest.mark.parametrize(("kernel", "name"), HOT, ids=[name for _, name in HOT])
def test_a_hot_kernel_keeps_many_loads_in_flight(kernel, name):
    in_flight = loads_in_flight(sources.kernel_source(kernel), name)
    print(name, in_flight)
    assert in_flight.most >= LEAST_IN_FLIGHT
    if fetches_ahead(name):
        assert in_flight.while_multiplying >= LEAST_IN_FLIGHT


def mutated_leverages(old: str, new: str):
    code = sources.kernel_source("leverages")
    assert code.count(old) == 1
    return loads_in_flight(code.replace(old, new), "leverages<double>")


def test_loading_one_entry_at_a_time_is_noticed():
    """`Matrix::operator()` tests the stored type for each entry, and waits for each load."""
    fetch = "X.fetch<Stored>(row_offsets[first_row + k * COLUMN_THREADS], column_at)"
    in_flight = mutated_leverages(fetch, "X(row_offsets[first_row + k], column)")
    assert in_flight.most < LEAST_IN_FLIGHT


def test_waiting_for_a_step_before_multiplying_the_last_is_noticed():
    fetch = "cargo.fetch(X, row_offsets, scales, vectors, first + STEP);"
    store = "cargo.store(X, first, row_entries, vector_entries);"
    in_flight = mutated_leverages(fetch, fetch + store)
    assert in_flight.most >= LEAST_IN_FLIGHT
    assert in_flight.while_multiplying < LEAST_IN_FLIGHT
