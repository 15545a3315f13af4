import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from gpuvol.cli.main import main


@pytest.fixture
def frame():
    """Generated sales, whose price is exactly linear in the rest."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "area": rng.uniform(900, 4000, 120).round(2),
            "slope": rng.normal(size=120).round(3),
            "town": rng.choice(["Ely", "Sète", "Rye Bay"], 120, p=[0.5, 0.3, 0.2]),
            "sold": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, 120), "D"),
        }
    )
    days = (table.sold - pd.Timestamp(0)).dt.days
    price = 2 * table.area - 30 * table.slope + 500 * (table.town == "Sète") + days / 4 + 7
    return table.assign(price=price.round(2))


@pytest.fixture
def gpuvol_cli(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder. `fails` is a text that its one line of error must have."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=None):
        status = main([str(word) for part in arguments for word in _words(part)])
        out, err = capsys.readouterr()
        if fails:
            assert (status, out) == (1, "")
            assert ": error: " in err.splitlines()[-1]
            assert fails in err.splitlines()[-1]
        else:
            assert status == 0, err
        return SimpleNamespace(out=out, err=err, csv=lambda: pd.read_csv(io.StringIO(out)))

    return run


def _words(part):
    return part.split() if isinstance(part, str) else [part]
