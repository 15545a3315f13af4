"""Turn the flags that the commands share into a pool and a campaign."""

import secrets
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

from gpuvol.rounds.campaign import Campaign, CampaignOptions
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.pool import open_table
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.table import Header, Spelling

_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


def open_campaign(arguments: Namespace, journal: Journal, options: CampaignOptions) -> Campaign:
    """Open the pool. `options` has what is particular to the command, and flags add the rest."""
    named_columns = (*arguments.targets, *(arguments.columns or ()), *arguments.drop)
    reading = replace(read_options(arguments), known_names=named_columns)
    table = open_table(arguments.pool, reading, journal, on_dask=options.on_dask)
    encoding = EncodingOptions(
        columns=None if arguments.columns is None else split_names(table, arguments.columns),
        drop=split_names(table, arguments.drop),
        categorical=split_names(table, arguments.categorical),
        numeric=split_names(table, arguments.numeric),
        keep_case=split_names(table, arguments.keep_case),
        missing=arguments.missing,
    )
    options = replace(options, targets=arguments.targets, reading=reading, encoding=encoding)
    return Campaign(table, options, journal)


def read_options(arguments: Namespace) -> ReadOptions:
    spelling = Spelling(_DECIMAL_MARKS[arguments.decimal], arguments.dates, tuple(arguments.na))
    return ReadOptions(
        arguments.encoding, arguments.sep, arguments.header, arguments.sheet, spelling
    )


def split_names(table: Header, names: Sequence[str]) -> list[str]:
    """Split names at their commas, unless a column's own name has one."""
    parts = []
    for name in names:
        parts += [name] if table.find(name) else name.split(",")
    return parts


def seed_of(arguments: Namespace) -> int:
    """Return --seed, or else a new seed at each call."""
    return secrets.randbelow(10**9) if arguments.seed is None else int(arguments.seed)
