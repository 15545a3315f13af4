"""`gpuvol select`: choose the rows to label.

A round's `rows` are positions in the pool's table. Its `lines` are positions in the design matrix,
which may lack some rows, and they include the rows of earlier rounds.
"""

import sys
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from gpuvol.cli.options import options_of, seed_of
from gpuvol.cli.output import plain, print_json, say, say_note
from gpuvol.inputs.problems import make_plan
from gpuvol.models.records import finite_or_none
from gpuvol.rounds.campaign import Campaign, Round, RoundOptions
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.text import count_coefficients
from gpuvol.runtime.extras import require_extra
from gpuvol.runtime.threads import managed_threads
from gpuvol.runtime.wording import counted
from gpuvol.selection.scores import UniformComparison, compare_with_uniform, score_design
from gpuvol.tables.writing import table_files
from gpuvol.tables.writing.files import check_output

_CONNECT_SECONDS = 10
_MAX_STRATA_SHOWN = 20


def run(arguments: Namespace) -> None:
    """Choose a round, describe it, and write its label file."""
    _check_flags(arguments)
    seed = seed_of(arguments)
    with _dask_client(arguments.scheduler):
        campaign = _open(arguments)
        options = RoundOptions(
            size=arguments.size,
            budget=arguments.budget,
            at_least=1 if arguments.at_least is None else arguments.at_least,
            lam=arguments.lam,
            refine=arguments.refine,
            ordered=arguments.ordered,
        )
        rng = np.random.default_rng(seed)
        chosen = campaign.select(options, rng, progress=sys.stderr.isatty(), with_rank=True)
        with managed_threads():
            rank = _describe_design(chosen)
            facts = {"rank": rank} | _describe_constraints(campaign, chosen)
            facts |= _describe_scores(chosen, arguments)
        if arguments.output or not arguments.json:
            for note in campaign.write_label_file(chosen.rows, arguments.output):
                say_note(note)
    _say_what_was_chosen(chosen, list(campaign.labelling.targets), seed, arguments.output)
    if arguments.json:
        print_json(_as_json(campaign, chosen, seed, facts))


def _check_flags(arguments: Namespace) -> None:
    """Refuse, before any work, flags that do not go together and a file that must be kept."""
    if (arguments.cost is None) != (arguments.budget is None):
        raise ValueError("--cost and --budget go together; give both, or neither")
    if arguments.at_least is not None and not arguments.strata:
        raise ValueError("--at-least counts the rows from each stratum; give --strata too")
    if arguments.skip_blank and not (arguments.cost or arguments.group):
        raise ValueError("--skip-blank is about blank costs or groups; give --cost or --group too")
    inputs = [arguments.pool, *arguments.labelled, *map(Path, arguments.exclude)]
    table_files.require_writable(arguments.output)
    check_output(arguments.output, inputs, force=arguments.force)


def _dask_client(address: str | None) -> AbstractContextManager[Any]:
    if not address:
        return nullcontext()
    distributed = require_extra("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS)
    except OSError:
        raise ValueError(f"no Dask scheduler answers at {address}; check --scheduler") from None


def _open(arguments: Namespace) -> Campaign:
    """Open the pool, and take in the earlier rounds and the excluded rows."""
    options = options_of(arguments, on_dask=bool(arguments.scheduler))
    campaign = Campaign(arguments.pool, options, Journal(say_note, say))
    labelling = campaign.labelling
    labelling.read_files(arguments.labelled, values=False)
    if arguments.exclude:
        labelling.exclude(np.concatenate([labelling.rows_listed_in(x) for x in arguments.exclude]))
    return campaign


def _describe_design(chosen: Round) -> int:
    """Say how many coefficients there are to fit, and return the pool's rank."""
    features = chosen.encoded.features
    rank = chosen.rank
    if rank is None:
        rank = make_plan(features.sampling_pool, exclude=chosen.excluded_lines).prepare().rank
    say(count_coefficients(features.pool.n_columns, rank))
    return rank


def _describe_constraints(campaign: Campaign, chosen: Round) -> dict[str, Any]:
    """Say what the chosen rows cost and hold, and return the same for --json."""
    constraints = chosen.constraints
    facts: dict[str, Any] = {}
    if constraints.groups is not None:
        facts["n_groups"] = len(np.unique(constraints.groups[chosen.rows]))
        say(f"took {counted(facts['n_groups'], 'whole group')}")
    if campaign.costs:
        costs, unit = campaign.costs
        spent = float(costs[chosen.rows].sum())
        facts |= {"spent": spent, "budget": constraints.budget, "unit": unit}
        say(f"spent {spent:,.10g} of {constraints.budget:,.10g} {unit}".rstrip())
    if campaign.strata:
        codes, names = campaign.strata
        strata = codes[np.append(chosen.rows, chosen.earlier_rows)]
        counts = np.bincount(strata, minlength=len(names)).tolist()
        facts["strata"] = dict(zip(names, counts, strict=True))
        with_earlier = ", earlier ones included" if chosen.earlier_rows.size else ""
        say(f"rows in each stratum{with_earlier}: {_list_strata(facts['strata'])}")
    return facts


def _list_strata(counts: dict[str, int]) -> str:
    entries = [f"{name} {count:,}" for name, count in counts.items()][:_MAX_STRATA_SHOWN]
    rest = list(counts.values())[_MAX_STRATA_SHOWN:]
    if rest:
        entries.append(f"and {len(rest):,} more with {min(rest):,} to {max(rest):,} (see --json)")
    return ", ".join(entries)


def _describe_scores(chosen: Round, arguments: Namespace) -> dict[str, Any]:
    """Say how the rows compare with uniform ones in the score i, the mean prediction variance.

    Return the four `DesignScores` only for --json, because they take a pass over the pool.
    """
    features = chosen.encoded.features
    comparison = compare_with_uniform(features, chosen.lines, arguments.lam or 0.0)
    if comparison is None:
        return {}
    if not (arguments.refine or chosen.constraints):  # The refined choice has another aim.
        say(_against_random_rows(comparison, len(chosen.lines)))
    if not arguments.json:
        return {}
    penalties = features.design.penalties(comparison.lam)
    scores = score_design(features.pool, features.pool.take(chosen.lines), penalties)
    figures = scores._asdict() | {"lam": comparison.lam, "i_of_uniform_rows": comparison.uniform}
    return {"scores": {name: finite_or_none(value) for name, value in figures.items()}}


def _against_random_rows(comparison: UniformComparison, n_rows: int) -> str:
    random_rows = counted(n_rows, "random row")
    if not np.isfinite(comparison.uniform):
        return f"these rows determine every coefficient; {random_rows} usually would not"
    change = comparison.chosen / comparison.uniform - 1
    more_or_less = "more" if change > 0 else "less"
    fit = f"a linear fit with penalty {comparison.lam:g}" if comparison.lam else "a linear fit"
    return f"{fit} has {abs(change):.0%} {more_or_less} variance on these than on {random_rows}"


def _say_what_was_chosen(chosen: Round, targets: list[str], seed: int, path: Path | None) -> None:
    message = f"chose {len(chosen.rows):,} rows"
    n_earlier = len(chosen.lines) - len(chosen.rows)
    if n_earlier:
        message += f" beside {n_earlier:,} earlier ones"
    message += f" with --seed {seed}"
    if path:
        message += f"; label them under {' and '.join(map(repr, targets))} in {path}"
    say(message)


def _as_json(campaign: Campaign, chosen: Round, seed: int, facts: dict[str, Any]) -> dict[str, Any]:
    targets = list(campaign.labelling.targets)
    result = {"rows": chosen.rows.tolist(), "seed": seed, "lam": chosen.lam}
    result |= facts
    result["target"] = targets[0]
    if len(targets) > 1:
        result["targets"] = targets
    return result | {
        "features": chosen.encoded.design.names[1:],
        "notes": plain(campaign.journal.notes),
    }
