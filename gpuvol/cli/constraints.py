"""What limits `select`: rows that cannot be labelled, and costs, groups and strata."""

import re
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.cli.labels import matched, read_returned
from gpuvol.cli.output import say
from gpuvol.cli.pool import PoolFile
from gpuvol.labelling.constraints import Constraints
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.wording import counted
from gpuvol.tables.cells.categories import BLANK_LEVEL, Spellings, codes_of
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.numbers import reads_as_number
from gpuvol.tables.labels.label_files import label_form
from gpuvol.tables.table import as_text

_NUMBERS_AND_RANGES = re.compile(r"[\s,]*(\d+(-\d+)?([\s,]+|$))*")
_MOST_STRATA_SHOWN = 20


def excluded_rows(pool: PoolFile, targets: Mapping[str, str]) -> Positions:
    """A label file stands for those of its rows that are still blank."""
    found = [NO_ROWS]
    for word in pool.arguments.exclude:
        is_file = not _NUMBERS_AND_RANGES.fullmatch(word)
        text = _text_of(Path(word)) if is_file else word
        if not re.search(r"[^0-9, \t\r\n-]|(?<!\d)-|-(?!\d)", text):
            text = _without_header_and_index(pool, text, Path(word)) if is_file else text
            found += [_span(pool, own) for own in re.findall(r"\d+(?:-\d+)?", text)]
            continue
        file = matched(pool, read_returned(pool, Path(word)), targets)
        blank = np.ones(len(file.rows), dtype=bool)
        for name in filter(None, map(file.table.find, file.targets.values())):
            cells = pc.fill_null(as_text(file.table[name]), "")
            blank &= ~np.asarray(
                pc.or_(reads_as_number(cells), pc.match_substring_regex(cells, r"^\s*\d"))
            )
        found.append(file.rows[blank])
    return np.unique(np.concatenate(found))


def _text_of(path: Path) -> str:
    data = path.read_bytes()
    return data.decode(
        "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
    )


def _without_header_and_index(pool: PoolFile, text: str, path: Path) -> str:
    """pandas names a lone column 0, and puts an index beside it."""
    lines = [re.split(r"\s*[,\t ]\s*", line.rstrip()) for line in text.splitlines() if line.strip()]
    if len(lines) > 1 and all(len(line) == 2 for line in lines):
        firsts, has_header = [line[0] for line in lines], not lines[0][0]
        if has_header or any(firsts == [*map(str, range(k, k + len(lines)))] for k in (0, 1)):
            pool.note(f"{path}: took its first column for an index, and its second for the rows")
            return " ".join(line[1] for line in lines[has_header:])
    if (
        path.suffix.lower() in (".csv", ".tsv")
        and lines[:1] == [["0"]]
        and lines[1:2] not in ([], [["1"]])
    ):
        raise ValueError(
            f"the 0 on the first line of {path} may be a header or a row; "
            "give its column the header 'row'"
        )
    return text


def _span(pool: PoolFile, text: str) -> Positions:
    first, _, last = text.partition("-")
    if not int(first) <= int(last or first) < pool.table.n_rows:
        raise ValueError(
            f"--exclude has {text}, but the rows run from 0 to {pool.table.n_rows - 1}; "
            "give them as in the column 'row'"
        )
    return np.arange(int(first), int(last or first) + 1)


def check_flags(arguments: Namespace) -> None:
    if (arguments.cost is None) != (arguments.budget is None):
        raise ValueError("--cost and --budget go together; give both, or neither")
    if arguments.at_least is not None and not arguments.strata:
        raise ValueError("--at-least counts the rows from each stratum; give --strata too")


def read_constraints(pool: PoolFile) -> tuple[Constraints, list[str]]:
    """For all rows of the pool. Also the names of the strata."""
    given, groups, strata, names = pool.arguments, None, None, list[str]()
    if given.group:
        groups, found = _codes(pool, given.group)
        groups[np.array(found)[groups] == BLANK_LEVEL] = -1
    if given.strata:
        strata, names = _codes(pool, given.strata)
    costs, budget = (_costs(pool), given.budget) if given.cost else (None, np.inf)
    at_least = 1 if given.at_least is None else given.at_least
    return Constraints(costs, budget, groups, strata, at_least), names


def _costs(pool: PoolFile) -> Floats:
    name, parts = pool.table.require(pool.arguments.cost), list[Any]()
    for piece in pool.table.pieces():
        columns = Columns(piece)
        parts.append(columns.read(name, label_form(piece, name), "give each row a price"))
        pool.note(*(f"{name}: {remark}" for remark in columns.remarks[name]))
    return np.concatenate(parts)


def _codes(pool: PoolFile, name: str) -> tuple[Positions, list[str]]:
    table, name = pool.table, pool.table.require(name)
    texts = (pc.cast(as_text(piece[name]), pa.large_string()) for piece in table.pieces())
    cells = pa.chunked_array([part for own in texts for part in getattr(own, "chunks", [own])])
    keep_case = name in map(table.find, pool.split(pool.arguments.keep_case))
    return codes_of(Spellings.of(cells, table.spelling.blanks), keep_case=keep_case)


def report(
    given: Constraints, names: list[str], rows: Positions, known: Positions
) -> dict[str, Any]:
    """Say what the chosen rows cost and hold, and return the same for --json."""
    facts: dict[str, Any] = {}
    if given.groups is not None:
        facts["n_groups"] = len(np.unique(given.groups[rows]))
        say(f"took {counted(facts['n_groups'], 'whole group')}")
    if given.costs is not None:
        facts |= {"spent": float(given.costs[rows].sum()), "budget": given.budget}
        say(f"spent {facts['spent']:,.10g} of {given.budget:,.10g}")
    if given.strata is not None:
        counts = np.bincount(given.strata[np.append(rows, known)], minlength=len(names)).tolist()
        facts["strata"] = dict(zip(names, counts, strict=True))
        listed = [f"{name} {count:,}" for name, count in facts["strata"].items()]
        if rest := counts[_MOST_STRATA_SHOWN:]:
            more = f"and {len(rest):,} more with {min(rest):,} to {max(rest):,} (see --json)"
            listed[_MOST_STRATA_SHOWN:] = [more]
        earlier = ", earlier ones included" * bool(known.size)
        say(f"rows in each stratum{earlier}: {', '.join(listed)}")
    return facts
