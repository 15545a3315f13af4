"""Every command's arguments. Nothing heavy may be imported here."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from typing import NoReturn

from gpuvol import __version__


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return whole_number


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="gpuvol",
        description="Choose the rows worth labelling by exact volume sampling, and fit on those.",
    )
    parser.add_argument("--version", action="version", version=f"gpuvol {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        # No abbreviations: a later flag must not break a script that relied on one.
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)

    _demo(command("demo", "sample and fit on a generated pool"))
    _info(command("info", "show the backends, and check their kernels"))
    return parser


def _demo(parser: ArgumentParser) -> None:
    parser.add_argument("--rows", type=_at_least(1), default=463_715, help="default: %(default)s")
    parser.add_argument("--columns", type=_at_least(1), default=90, help="default: %(default)s")
    parser.add_argument("--seed", type=_at_least(0), default=0, help="default: %(default)s")
    _backend(parser)


def _info(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--check",
        action="store_true",
        help="run each kernel against NumPy and fail on a mismatch; "
        "with --backend cupy, also fail if there is no GPU",
    )
    _backend(parser)


def _backend(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--backend",
        choices=["auto", "numpy", "cupy"],
        default="auto",
        help="where to compute (default: $GPUVOL_BACKEND, or the GPU for large jobs)",
    )
