"""The models' results and the refined choices, pinned on small generated pools.

The fits rest on tuned constants, and other tests ask only that they be good. These tests notice
any change. After one that is meant, write pinned.json again and read its diff:

    python -m tests.models.test_pinned

The pools come from `RandomState`, whose stream NumPy never changes.
"""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpuvol

PINNED_FILE = Path(__file__).with_name("pinned.json")
TOLERANCE = 1e-6
N_ROWS = 300
# The first rows of a pool are the labelled ones, so one of these is labelled and the rest are not.
PREDICTED_ROWS = [1, 150, 200, 250, 298, 299]


def labels_from(signal, rng, noise=0.3):
    """Make positive, skewed labels, so that every fit can take them."""
    standardized = (signal - signal.mean()) / signal.std()
    noisy = standardized + noise * rng.normal(size=len(signal))
    return 50 * np.exp(0.4 * noisy)


def embeddings(rng, width):
    """Make unit vectors whose spectrum decays, and a signal in their leading directions."""
    factors = rng.normal(size=(N_ROWS, width)) / np.arange(1, width + 1) ** 0.6
    vectors = factors @ rng.normal(size=(width, width))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    signal = factors[:, 0] + 2 * factors[:, 3] - factors[:, 1] ** 2
    return vectors, signal


def quantities(n_rows=N_ROWS):
    """Columns on uneven scales, with skew, outliers and ties."""
    rng = np.random.RandomState(1)
    plain = rng.normal(size=n_rows)
    skewed = rng.lognormal(size=n_rows)
    heavy_tailed = rng.standard_t(3, size=n_rows)
    counts = rng.poisson(2, size=n_rows)
    unrelated = rng.uniform(size=n_rows)
    signal = np.sin(2 * plain) + np.log(skewed) + 0.3 * counts + 0.2 * heavy_tailed
    heavy_tailed[[3, 299]] = 15, -40
    X = np.column_stack([plain, 1e4 * skewed, 1e-3 * heavy_tailed, counts, 2000 + unrelated])
    return X, labels_from(signal, rng)


def categories():
    """Two categories and a quantity. One level has a single label, and another has none."""
    rng = np.random.RandomState(2)
    town = rng.choice(["Ely", "Rye", "Hay"], N_ROWS, p=[0.6, 0.3, 0.1]).astype(object)
    town[[2, 250, 260]] = "Rare"
    town[[297, 298, 299]] = "Unlabelled"
    kind = rng.choice(["flat", "house", "barn"], N_ROWS, p=[0.5, 0.3, 0.2])
    area = rng.uniform(30, 200, N_ROWS)
    signal = area / 60 * (1 + (kind == "house")) + (town == "Rye") - 2 * (town == "Rare")
    X = pd.DataFrame({"town": town, "kind": kind, "area": area})
    return X, labels_from(signal, rng)


def vectors():
    """One vector column, with more entries than there are labels."""
    rng = np.random.RandomState(3)
    entries, signal = embeddings(rng, width=140)
    return pd.DataFrame({"embedding": list(entries)}), labels_from(signal, rng)


def bits():
    """Sparse fingerprints, in families that share most of their bits."""
    rng = np.random.RandomState(4)
    families = rng.uniform(size=(12, 90)) < 0.12
    flipped = rng.uniform(size=(N_ROWS, 90)) < rng.uniform(0.02, 0.12, 90)
    X = (families[rng.randint(12, size=N_ROWS)] ^ flipped).astype(float)
    signal = X @ rng.normal(size=90) + 2 * X[:, 0] * X[:, 1]
    return sparse.csr_array(X), labels_from(signal, rng)


def mixed():
    """Three vectors that matter to different degrees, beside a quantity and a category."""
    rng = np.random.RandomState(5)
    title, title_signal = embeddings(rng, width=20)
    picture, picture_signal = embeddings(rng, width=12)
    unrelated, _ = embeddings(rng, width=8)
    age = rng.gamma(2, size=N_ROWS)
    shop = rng.choice(["north", "south", "web"], N_ROWS)
    X = pd.DataFrame({"age": age, "shop": shop})
    X = X.assign(title=list(title), picture=list(picture), unrelated=list(unrelated))
    signal = title_signal + 0.4 * picture_signal + 0.4 * age + (shop == "web")
    return X, labels_from(signal, rng)


def many_numbers(unevenness, odd_scale=30):
    """Plain numbers that may be one vector. The less even their scales, the less likely that is."""
    rng = np.random.RandomState(6)
    entries, signal = embeddings(rng, width=33)
    signal += 3 * entries[:, 0]
    X = entries * np.logspace(0, unevenness, 33)
    X[:, 5] *= odd_scale
    return X, labels_from(signal, rng)


def repeats():
    """Every row comes three times, with the same label."""
    X, y = quantities()
    originals = np.arange(N_ROWS) // 3
    return X[originals], y[originals]


def nearly_exact():
    """Labels that are linear but for a little noise."""
    rng = np.random.RandomState(7)
    X = rng.normal(size=(N_ROWS, 3))
    return X, 20 + X @ [1, -2, 0.5] + 1e-3 * rng.normal(size=N_ROWS)


POOLS = {
    "quantities": quantities,
    "categories": categories,
    "vectors": vectors,
    "bits": bits,
    "mixed": mixed,
    "even numbers": lambda: many_numbers(0),
    "uneven numbers": lambda: many_numbers(2),
    "very uneven numbers": lambda: many_numbers(2.7),
    "numbers with one dominant": lambda: many_numbers(0, odd_scale=7),
    "repeats": repeats,
    "nearly exact": nearly_exact,
    # Only a pool this large is cut to a shortlist, so only its choices depend on the seed.
    "large": lambda: quantities(2500),
}

MODELS = {
    "linear": {},
    "nonlinear": {"nonlinear": True},
    "log": {"log_target": True},
    "nonlinear log": {"nonlinear": True, "log_target": True},
    "ridge": {"lam": 2.0},
}

MAIN_POOLS = ["quantities", "categories", "vectors", "bits", "mixed"]

# Each is a pool, a model and a number of labels.
FITS = [
    *[(pool, model, 40) for pool in MAIN_POOLS for model in MODELS],
    *[(pool, "linear", 5) for pool in MAIN_POOLS],
    ("quantities", "log", 5),
    ("vectors", "linear", 90),
    ("even numbers", "linear", 25),
    ("even numbers", "nonlinear", 25),
    ("uneven numbers", "linear", 8),
    ("uneven numbers", "linear", 25),
    ("uneven numbers", "linear", 60),
    ("very uneven numbers", "linear", 8),
    ("numbers with one dominant", "linear", 8),
    ("repeats", "linear", 60),
    ("nearly exact", "linear", 20),
    ("nearly exact", "nonlinear", 20),
    ("large", "linear", 40),
]

# Each is a pool, and a key of `choice_options`.
CHOICES = [
    *[(pool, "refined") for pool in MAIN_POOLS],
    ("quantities", "second round"),
    ("quantities", "no intercept"),
    ("quantities", "costs"),
    ("quantities", "groups"),
    ("quantities", "strata"),
    ("quantities", "all constraints"),
    ("categories", "strata"),
    ("vectors", "costs"),
    ("bits", "groups"),
    ("large", "refined"),
    ("large", "costs"),
    ("large", "similar costs"),
    ("large", "groups"),
    ("large", "medium groups"),
    ("large", "large groups"),
    ("large", "strata"),
]


def choice_options(n_rows):
    rng = np.random.RandomState(8)
    costs = rng.uniform(1, 10, n_rows)
    groups = rng.randint(n_rows // 4, size=n_rows)
    strata = rng.choice(4, n_rows, p=[0.7, 0.2, 0.06, 0.04])
    # Half of the rows are in two huge groups, of which the choice sees only some members.
    large_groups = np.where(np.arange(n_rows) % 2, groups % 40, 40 + groups % 2)
    return {
        "refined": {"size": 25},
        "second round": {"size": 12, "keep": [0, 1, 2, 3], "exclude": np.arange(250, 300)},
        "no intercept": {"size": 25, "intercept": False},
        "costs": {"costs": costs, "budget": 40},
        "similar costs": {"costs": 20 + costs, "budget": 1200},
        "groups": {"size": 6, "groups": groups},
        "medium groups": {"size": 6, "groups": groups % 110},
        "large groups": {"size": 4, "groups": large_groups},
        "strata": {"size": 16, "strata": strata, "at_least": 3},
        "all constraints": {"costs": costs, "budget": 90, "groups": groups, "strata": strata},
    }


def fit_results(pool, model, n_labels):
    X, y = POOLS[pool]()
    regressor = gpuvol.VolumeRegressor(n_labels=0, backend="numpy", **MODELS[model])
    regressor.fit(X, y, labelled=np.arange(n_labels))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*negative prediction")
        predictions, spreads = regressor.predict(X, return_std=True)
    return {
        "predictions": predictions[PREDICTED_ROWS].tolist(),
        "spreads": spreads[PREDICTED_ROWS].tolist(),
        "rmse": float(regressor.rmse_),
        "r2": float(regressor.r2_),
    }


def choice_results(pool, choice):
    X, y = POOLS[pool]()
    options = choice_options(len(y))[choice]
    if isinstance(X, pd.DataFrame):
        # Only the estimator encodes a table. It gives its rows sorted.
        size = options.pop("size", None)
        regressor = gpuvol.VolumeRegressor(size, refine=True, backend="numpy", random_state=0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "hardly any but cheap rows")
            return regressor.fit(X, y, **options).rows_.tolist()
    rows = gpuvol.refined_sample(X, ordered=True, rng=0, backend="numpy", **options)
    if "groups" not in options:
        return rows.tolist()
    # Groups are taken whole, so the first row of each says which were, in far fewer numbers.
    _, firsts = np.unique(options["groups"][rows], return_index=True)
    return rows[np.sort(firsts)].tolist()


def name_of(case):
    return ", ".join(map(str, case))


@cache
def pinned():
    return json.loads(PINNED_FILE.read_text())


@pytest.mark.parametrize("case", FITS, ids=name_of)
def test_a_fit_gives_its_pinned_results(case):
    results = fit_results(*case)
    for key, expected in pinned()[name_of(case)].items():
        assert results[key] == pytest.approx(expected, rel=TOLERANCE), key


@pytest.mark.parametrize("case", CHOICES, ids=name_of)
def test_a_choice_gives_its_pinned_rows(case):
    assert choice_results(*case) == pinned()[name_of(case)]


def write_pinned_file():
    """Write one case to a line, with nine digits, so that a diff shows only what has changed."""
    results = {name_of(case): fit_results(*case) for case in FITS}
    results |= {name_of(case): choice_results(*case) for case in CHOICES}
    rounded = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.9g}"))
    lines = [f"  {json.dumps(name)}: {json.dumps(values)}" for name, values in rounded.items()]
    PINNED_FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_pinned_file()
