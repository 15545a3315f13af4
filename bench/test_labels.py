"""The model that the labels buy, and the time that the estimator takes."""

from functools import partial

import numpy as np
import pytest

import gpuvol
from bench import datasets, label_value
from gpuvol.evaluation.generated import generated_embeddings, generated_labels


@pytest.mark.parametrize(("refine", "limit"), [(False, 3), (True, 5)])
def test_estimator(race, msd, refine, limit):
    y, model = generated_labels(msd), gpuvol.VolumeRegressor(180, refine=refine)
    race.run(
        "VolumeRegressor(180).fit at 463,715 × 90 (generated)",
        f"refine={refine}",
        lambda: model.fit(msd, y),
        {"X.T @ X": lambda: msd.T @ msd},
    )
    race.at_most(limit, "X.T @ X")


@pytest.mark.slow
def test_estimator_at_width(race):
    X, model = generated_embeddings(200_000, 768, np.float32), gpuvol.VolumeRegressor(200)
    fit = partial(model.fit, X, generated_labels(X))
    group = "VolumeRegressor(200).fit at 200,000 × 768 (generated)"
    race.run(group, "float32", fit, {"X.T @ X": lambda: X.T @ X})
    race.at_most(3, "X.T @ X")
    race.memory_at_most(600, fit)


@pytest.mark.filterwarnings("ignore")
def test_label_for_label(race, request, quick):
    tables = datasets.labelled_tables(request.config.getoption("--data"))
    tables, n_runs = (tables[:2], 3) if quick else (tables, 11)
    race.run(
        "Label for label (the time is the whole experiment's)",
        f"{len(tables)} tables",
        lambda: race.info.update(label_value=label_value.run(tables, n_runs)),
        most_rounds=1,
        warm=True,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_label_for_label_on_vectors(race, request):
    sets = datasets.vector_sets(request.config.getoption("--data"))
    race.run(
        "Label for label on vectors (the time is the whole experiment's)",
        f"{len(sets)} sets",
        lambda: race.info.update(wide_value=label_value.run_wide(sets, 5)),
        most_rounds=1,
        warm=True,
    )


@pytest.mark.parametrize("lam", [0, 1])
def test_ordering(race, msd, lam):
    draw = partial(gpuvol.volume_sample, msd, 180, lam=lam, rng=0)
    group = "An ordered draw at 463,715 × 90 (generated)"
    race.run(group, f"s = 180, λ = {lam}", partial(draw, ordered=True), {"sorted": draw})
    race.at_most(1.1, "sorted")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count", "size"),
    [("groups", 10_000, 8), ("groups", 10_000, 100), ("strata", 1000, 1200)],
)
def test_constraints(race, pool_of_shape, name, count, size):
    X, codes = pool_of_shape(10**6, 20), np.random.default_rng(0).integers(count, size=10**6)
    plain = partial(gpuvol.refined_sample, X, size, rng=0)
    group, label = "Constraints at 1,000,000 × 20 (generated)", f"{count:,} {name}, size {size:,}"
    race.run(group, label, partial(plain, **{name: codes}), {"plain": plain}, most_rounds=5)
    race.at_most(3, "plain")
