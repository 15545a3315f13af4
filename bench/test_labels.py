"""The model that the labels buy, and the time that the estimator takes."""

from functools import partial

import numpy as np
import pytest

import gpuvol
from bench import claims, datasets, label_value, spectra
from bench.test_shapes import SHAPES, matrix
from bench.timing import case
from gpuvol.evaluation.generated import generated_embeddings, generated_labels


@pytest.mark.parametrize(("refine", "limit"), [(False, 3), (True, 5)])
def test_estimator(race, msd, refine, limit):
    y = generated_labels(msd)
    model = gpuvol.VolumeRegressor(180, refine=refine)
    race.run(
        "VolumeRegressor(180).fit at 463,715 × 90 (generated)",
        f"refine={refine}",
        lambda: model.fit(msd, y),
        {"X.T @ X": lambda: msd.T @ msd},
    )
    race.at_most(limit, "X.T @ X")


@pytest.mark.slow
def test_estimator_at_width(race):
    X = generated_embeddings(200_000, 768, np.float32)
    fit = partial(gpuvol.VolumeRegressor(200).fit, X, generated_labels(X))
    group = "VolumeRegressor(200).fit at 200,000 × 768 (generated)"
    race.run(group, "float32", fit, {"X.T @ X": lambda: X.T @ X})
    race.at_most(1.6, "X.T @ X")
    race.memory_at_most(600, fit)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "return_std", "limit"),
    [
        case("msd", False, 10, slow=False),
        case("msd", True, 20, slow=True),
        case("768", False, 2.5, slow=True),
        case("768", True, 4.5, slow=True),
    ],
)
def test_nonlinear_predictions(race, name, return_std, limit):
    X = matrix(name)
    model = gpuvol.VolumeRegressor(300, nonlinear=True, random_state=0).fit(X, generated_labels(X))
    race.run(
        "Nonlinear predictions from 300 labels (generated)",
        f"{SHAPES[name].label}, return_std={return_std}",
        partial(model.predict, X, return_std=return_std),
        {"X.T @ X": lambda: X.T @ X},
        most_rounds=5,
    )
    race.at_most(limit, "X.T @ X")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [case("tables", slow=False), case("wide sets", slow=True)])
def test_label_for_label(race, request, quick, kind):
    folder = request.config.getoption("--data")
    is_wide = kind == "wide sets"
    sets = datasets.vector_sets(folder) if is_wide else datasets.labelled_tables(folder)
    n_runs = 3 if is_wide else 5
    if quick:
        sets = sets[:2]
        n_runs = 1
    race.run(
        "Label for label (the time is the whole experiment's)",
        f"{len(sets)} {kind}",
        lambda: race.info.update(label_value=label_value.run(sets, n_runs, vectors=is_wide)),
        most_rounds=1,
        warm=True,
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [case(kind, slow=kind != "tables") for kind in claims.KINDS])
def test_coverage(race, request, quick, kind):
    cases = list(claims.cases_of(kind, request.config.getoption("--data")))
    if not cases:
        pytest.skip("benchmark_scores.csv is not in the data folder")
    race.run(
        "How often the claims hold (the time is the whole experiment's)",
        f"{kind}, {len(cases)} sets",
        lambda: race.info.update(claims=claims.run(cases, 1 if quick else 3)),
        most_rounds=1,
        warm=True,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_against_pls(race, request):
    sets = list(spectra.spectra_sets(request.config.getoption("--data")))
    race.run(
        "Spectra, against Kennard–Stone with PLS (the time is the whole experiment's)",
        f"{len(sets)} sets",
        lambda: race.info.update(spectra={each.title: spectra.compare(each, 4) for each in sets}),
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
    X = pool_of_shape(10**6, 20)
    codes = np.random.default_rng(0).integers(count, size=10**6)
    plain = partial(gpuvol.refined_sample, X, size, rng=0)
    group = "Constraints at 1,000,000 × 20 (generated)"
    label = f"{count:,} {name}, size {size:,}"
    race.run(group, label, partial(plain, **{name: codes}), {"plain": plain}, most_rounds=5)
    race.at_most(3, "plain")
