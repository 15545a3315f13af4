"""Check and write the file that --plot names."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpuvol.cli.output import say
from gpuvol.evaluation import plots
from gpuvol.tables.writing.files import check_output, whole_file

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


def blank_figure(path: Path, inputs: Sequence[Path], width: float, height: float) -> Any:
    """Return an empty figure. Call it first, so that a bad name or missing extra costs nothing."""
    if path.suffix[1:].lower() not in _FORMATS:
        raise ValueError(f"cannot tell the format of {path}; end its name in .png, .svg or .pdf")
    check_output(path, inputs, force=True)
    return plots.new_figure(width, height)


def save_figure(figure: Any, path: Path) -> None:
    with whole_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
    say(f"wrote {path}")
