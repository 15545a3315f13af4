"""The report that `VolumeRegressor.summary` returns, as text, as HTML and as a dictionary."""

from copy import deepcopy
from html import escape
from typing import Any

from gpuvol.models.fitted import FittedModel, FittedTarget
from gpuvol.rounds import report
from gpuvol.rounds.text import aligned, printable
from gpuvol.runtime.flags import for_python


class Summary:
    """What `gpuvol fit` reports: the main features, the error, a forecast, and any warnings.

    Print it, or let a notebook show it as a table.
    """

    def __init__(self, fitted: FittedModel) -> None:
        self._fitted = fitted

    def to_dict(self) -> dict[str, Any]:
        """Return the figures under the keys of `gpuvol fit --json`.

        Returns
        -------
        dict
            One target's report, or a list of several under "targets".

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(1000, 2))
        >>> model = gpuvol.VolumeRegressor(20).fit(X, X @ [2, -1])
        >>> [step["n_labels"] for step in model.summary().to_dict()["forecast"]]
        [40, 80]
        """
        reports = []
        for target in self._fitted.targets:
            figures = deepcopy(report.as_json(self._fitted, target))
            figures["warnings"] = [str(for_python(text)) for text in figures.get("warnings", [])]
            reports.append(figures)
        return reports[0] if len(reports) == 1 else {"targets": reports}

    def _table_and_lines(self, target: FittedTarget) -> tuple[list[tuple[str, ...]], list[str]]:
        records, n_more = report.main_features(self._fitted, target)
        lines: list[str] = [for_python(line) for line in report.verdict(target)]
        if n_more:
            lines.insert(0, f"and {n_more:,} more (see coef_)")
        return records, lines

    def __repr__(self) -> str:
        paragraphs = []
        for target in self._fitted.targets:
            records, lines = self._table_and_lines(target)
            paragraphs.append("\n".join([f"{target.name}:", aligned(records), *lines]))
        return printable("\n\n".join(paragraphs))

    def _repr_html_(self) -> str:
        parts = []
        for target in self._fitted.targets:
            (header, *records), lines = self._table_and_lines(target)
            parts.append(f"<table><caption>{_as_html(target.name)}</caption>")
            parts.append(_table_row(header, "th"))
            parts += [_table_row(record, "td") for record in records]
            parts.append("</table>")
            parts += [f"<p>{_as_html(line)}</p>" for line in lines]
        # These classes keep a notebook from reading the text between two $ as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _table_row(cells: tuple[str, ...], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{_as_html(cell)}</{tag}>" for cell in cells) + "</tr>"


def _as_html(text: str) -> str:
    return escape(printable(text))
