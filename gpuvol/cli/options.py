"""Turn the commands' flags into options."""

import secrets
from argparse import Namespace
from dataclasses import fields
from typing import Any

from gpuvol.rounds.options import CampaignOptions


def options_of(arguments: Namespace, **changes: Any) -> CampaignOptions:
    """Return the options that a command has flags for. Each flag has its option's name."""
    names = {field.name for field in fields(CampaignOptions)}
    given = {name: value for name, value in vars(arguments).items() if name in names}
    return CampaignOptions(**given | changes)


def seed_of(arguments: Namespace) -> int:
    """Return --seed, or else a new seed at each call."""
    return secrets.randbelow(10**9) if arguments.seed is None else int(arguments.seed)
