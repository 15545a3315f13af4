"""Every command's arguments: first the readers of values, then the flags of each command.

Nothing heavy may be imported here, so that --help is quick.
"""

import math
from argparse import Action, ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from gpuvol import __version__
from gpuvol.runtime.separators import separator_named

_FORMATS = (
    "CSV, xlsx, Parquet (a file or a folder), Feather, JSON Lines, .npy, .npz or LIBSVM; "
    "- for standard input"
)


class _Parser(ArgumentParser):
    """A parser whose errors are one line, and in which `select` needs a size or a budget."""

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        arguments, unknown = super().parse_known_args(*args, **kwargs)
        if self.prog.endswith("select") and arguments.size is None and arguments.budget is None:
            self.error("the following arguments are required: --size, or --cost and --budget")
        return arguments, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


class _OneColumn(Action):
    """A flag that takes one column, and refuses a second where argparse would drop the first."""

    def __call__(
        self, parser: ArgumentParser, namespace: Any, column: Any, flag: Any = None
    ) -> None:
        earlier = getattr(namespace, self.dest)
        if earlier not in (None, column):
            parser.error(
                f"{flag} takes one column, and was given {earlier!r} and {column!r}; "
                "give one, or add a column to the pool that combines them"
            )
        setattr(namespace, self.dest, column)


def _at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return whole_number


def _sizes(text: str) -> list[int]:
    return [_at_least(1)(part) for part in text.strip(",").split(",")]


def _from_zero(text: str) -> float:
    number = _number_or_nan(text)
    if not 0 <= number < math.inf:
        raise ArgumentTypeError(f"{text!r} is not a number from 0 up")
    return number


def _budget(text: str) -> float | str:
    """Read a number. One with a unit stays text, until the costs' own unit is known."""
    has_unit = text[:1].isdigit() and math.isnan(_number_or_nan(text))
    return text if has_unit else _from_zero(text)


def _coverage(text: str) -> float:
    """Read 90, 90% or 0.9 as the share 0.9."""
    number = _number_or_nan(text.removesuffix("%"))
    is_percentage = number >= 1 or text.endswith("%")
    share = number / 100 if is_percentage else number
    if not 0 < share < 1:
        raise ArgumentTypeError(f"{text!r} is not a percentage between 0 and 100")
    return share


def _number_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _separator(text: str) -> str:
    try:
        return separator_named(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not one character, 'tab' or 'space'") from None


def _decimal(text: str) -> str:
    return {".": "point", ",": "comma"}.get(text, text)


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

    _add_select(command("select", "choose the rows of a table, the pool, to label"))
    _add_fit(command("fit", "fit on the labelled rows, and predict for the whole pool"))
    _add_predict(command("predict", "apply a saved model to a table"))
    _add_evaluate(command("evaluate", "show what a budget of labels buys, on a labelled table"))
    _add_demo(command("demo", "sample and fit on a generated pool"))
    _add_info(command("info", "show the backends, and check their kernels"))
    return parser


def _add_select(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("pool", type=Path, metavar="POOL", help=_FORMATS)
    add("--size", type=_at_least(1), metavar="N", help="how many rows to choose, or groups")
    _add_targets(
        parser, "the column to label, never a feature; repeat it for more (default: label)"
    )
    add(
        "--labelled",
        **_list_of_values(),
        type=Path,
        metavar="EARLIER",
        help="files from earlier rounds, whose rows count as labelled",
    )
    add(
        "--exclude",
        **_list_of_values(),
        metavar="ROWS",
        help="rows that cannot be labelled: numbers, ranges such as 10-19, or files that list them",
    )
    add(
        "--refine",
        action="store_true",
        help="a heuristic choice, which gives a better model on most tables",
    )
    add("--ordered", action="store_true", help="write the rows so that you may stop anywhere")
    _add_pool_labels(parser)
    _add_output(parser, "TO_LABEL.xlsx")
    _add_seed(parser)
    add("--scheduler", metavar="ADDRESS", help="a Dask cluster, for a .npy or Parquet pool")

    add = parser.add_argument_group("constraints (each implies --refine)").add_argument
    add("--cost", action=_OneColumn, metavar="COL", help="each row's price, amount or duration")
    add(
        "--budget",
        type=_budget,
        metavar="B",
        help="the most to spend, such as 500, 900mg or 8h; --size is then optional",
    )
    add(
        "--group",
        action=_OneColumn,
        metavar="COL",
        help="choose whole groups of rows, such as plates or sites",
    )
    add(
        "--strata",
        action=_OneColumn,
        metavar="COL",
        help="choose some rows with each of its values",
    )
    add("--at-least", type=_at_least(0), metavar="K", help="from each stratum (default: 1)")
    add("--skip-blank", action="store_true", help="pass over rows with a blank cost or group")
    _add_model_and_table_options(parser)


def _add_fit(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("pool", type=Path, metavar="POOL", help=_FORMATS)
    files = "from `gpuvol select`; not needed if the pool's target column is partly filled"
    # With nargs="*", argparse would no longer find the files after a flag.
    labelled = add("labelled", type=Path, nargs="+", default=[], metavar="LABELLED", help=files)
    labelled.required = False
    _add_targets(parser, "the column that holds the labels; repeat it for more", required=True)
    add("--repeats", action="store_true", help="average the labels of a row measured many times")
    add("--nonlinear", action="store_true", help="fit a smooth curve; at most 2,000 labels")
    add("--log", action="store_true", help="fit the logarithm of a target that is above 0")
    add(
        "--log-target",
        action="append",
        default=[],
        dest="log_targets",
        metavar="COL",
        help="the same, for one of several targets; repeat it for more",
    )
    add(
        "--no-preprocess",
        action="store_false",
        dest="preprocess",
        help="fit a spectrum as it is, with no derivative or normal variate",
    )
    add(
        "--group",
        action=_OneColumn,
        metavar="COL",
        help="rows that may share their errors, such as a plate's (default: as in the label files)",
    )
    add("--by", action=_OneColumn, metavar="COL", help="also give the mean for each of its values")
    _add_pool_labels(parser)
    add("--save", type=Path, metavar="MODEL.json", help="keep the model, for `gpuvol predict`")
    add("--plot", type=Path, metavar="FILE", help="draw how good it is, as .png, .svg or .pdf")
    add("--verbose", action="store_true", help="on a terminal, show every note and coefficient")
    _add_predictions(parser)
    _add_model_and_table_options(parser)


def _add_predict(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.json", help="from `gpuvol fit --save`")
    parser.add_argument("pool", type=Path, metavar="TABLE", help=_FORMATS)
    _add_predictions(parser)
    _add_reading_options(parser)


def _add_targets(parser: ArgumentParser, meaning: str, *, required: bool = False) -> None:
    options: dict[str, Any] = {"action": "append", "default": [], "dest": "targets"}
    parser.add_argument("--target", **options, required=required, metavar="COL", help=meaning)


def _add_predictions(parser: ArgumentParser) -> None:
    _add_output(parser, "PREDICTIONS.csv")
    parser.add_argument(
        "--interval",
        type=_coverage,
        nargs="?",
        const=0.9,
        metavar="PERCENT",
        help="add columns low and high, meant to hold this share of the labels (default: 90)",
    )
    parser.add_argument(
        "--copy",
        **_list_of_values(),
        metavar="COL",
        help="put these columns beside them; for fit, a target gives its labels",
    )


def _add_pool_labels(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--id",
        action=_OneColumn,
        metavar="COL",
        help="your own name for each row, by which label files are matched; never a feature",
    )
    parser.add_argument(
        "--ignore-pool-labels",
        action="store_true",
        help="do not count a partly filled target column as labels",
    )


def _add_evaluate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("pool", type=Path, metavar="TABLE", help=_FORMATS)
    _add_targets(parser, "the column that holds the labels (in an .npz: y)")
    add(
        "--sizes",
        **_list_of_values(),
        type=_sizes,
        metavar="N",
        help="numbers of labels (default: 1.5 to 20 for each coefficient)",
    )
    add("--runs", type=_at_least(1), default=100, metavar="N", help="draws per size (default: 100)")
    add("--plot", type=Path, metavar="FILE", help="also draw it, as .png, .svg or .pdf")
    _add_seed(parser)
    _add_model_and_table_options(parser)


def _add_demo(parser: ArgumentParser) -> None:
    parser.add_argument("--rows", type=_at_least(1), default=463_715, help="default: %(default)s")
    parser.add_argument("--columns", type=_at_least(1), default=90, help="default: %(default)s")
    parser.add_argument("--seed", type=_at_least(0), default=0, help="default: %(default)s")
    _add_backend(parser)


def _add_info(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--check",
        action="store_true",
        help="run each kernel against NumPy and fail on a mismatch; "
        "with --backend cupy, also fail if there is no GPU",
    )
    _add_backend(parser)


def _list_of_values() -> dict[str, Any]:
    """Return the settings of a flag that takes several values, and may be repeated."""
    return {"nargs": "+", "action": "extend", "default": []}


def _add_output(parser: ArgumentParser, name: str) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar=name,
        help=".csv, .tsv, .xlsx, .parquet, .feather, .json or .jsonl; text may end in .gz "
        "(default: CSV on standard output)",
    )
    parser.add_argument(
        "--force", action="store_true", help="overwrite a file that may hold labels"
    )


def _add_seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=_at_least(0), metavar="S", help="default: a new one, shown")


def _add_backend(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--backend",
        choices=["auto", "numpy", "cupy"],
        default="auto",
        help="where to compute (default: $GPUVOL_BACKEND, or the GPU for large jobs)",
    )


def _add_model_and_table_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--lam",
        type=_from_zero,
        metavar="L",
        help="ridge penalty, which shrinks the coefficients; 0 is unbiased least squares "
        "(default: the fit takes it from the labels)",
    )
    _add_backend(parser)

    add = parser.add_argument_group("features (give every command the same)").add_argument
    add("--columns", nargs="+", action="extend", metavar="COL", help="use only these")
    add("--drop", **_list_of_values(), metavar="COL", help="leave these out")
    add(
        "--categorical",
        **_list_of_values(),
        metavar="COL",
        help="treat these as categories, even if they are numbers",
    )
    add(
        "--numeric",
        **_list_of_values(),
        metavar="COL",
        help="numbers, even if they look like ids or codes",
    )
    add(
        "--keep-case", **_list_of_values(), metavar="COL", help="categories in which a and A differ"
    )
    add(
        "--missing",
        choices=["fill", "drop", "error"],
        default="fill",
        help="fill blanks with the mean (default), drop their rows, or stop",
    )

    _add_reading_options(parser)


def _add_reading_options(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    add = parser.add_argument_group("reading the pool (worked out unless given)").add_argument
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--sep", type=_separator, metavar="CHAR", help="the separator; also 'tab' or 'space'")
    add("--decimal", type=_decimal, choices=["point", "comma"], help="the decimal mark")
    add("--dates", choices=["dmy", "mdy"], help="how to read 01/02/2024")
    add("--header", type=_at_least(0), metavar="LINE", help="the header's line, or 0 for none")
    add("--sheet", metavar="NAME", help="of a workbook (default: the largest)")
    add("--na", action="append", default=[], metavar="TEXT", help="another spelling of a blank")
