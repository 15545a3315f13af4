"""Build the table that goes out to be labelled, and name the columns that are ours.

It has the column `row`, the pool's own cells, any cost or group marker, and the targets.
"""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.tables.cells import quantities
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import NUMBER, Form, guess_form
from gpuvol.tables.cells.numbers import all_plain, is_plain_number, parse_plain
from gpuvol.tables.table import Cells, Header, Table, as_text, is_text, name_key, sample_of

ROW = "row"  # the column with each row's position in the pool
# The two roles, from format version 2 on. Every cell of such a column has the name of the pool's
# column that held the costs or the groups, and so is no feature.
COST = "gpuvol_cost"
GROUP = "gpuvol_group"

_EXACT_FLOAT_LIMIT = 1e15  # a float may lose digits of a larger number


def to_label(
    chosen: Table,
    rows: Positions,
    labels: Mapping[str, Floats],
    bounds: Mapping[str, Mapping[int, str]],
    roles: Mapping[str, str],
    *,
    typed: bool,
) -> pa.Table:
    """Return the label file for `chosen`, which are the pool's `rows`.

    The cells are text, or with `typed` have types. Vectors, which nobody reads, stay out.
    `labels` has for each target those that the rows have been given, and NaN for the others.
    `bounds` has the texts of those such as >10, by row.
    `roles` has the pool's column, if any, for `COST` and for `GROUP`.
    """
    columns = Columns(chosen)
    cells_of = typed_cells if typed else _text_cells
    output = {ROW: pa.array(rows if typed else [str(row) for row in rows])}
    for name in chosen.names:
        if columns.form(name).kind != "vector":
            output[outgoing_name(chosen, name)] = cells_of(columns, name)
    for role, name in roles.items():
        output[role] = pa.array([name] * len(rows))

    for target, values in labels.items():
        name = outgoing_name(chosen, target)
        in_pool = _labels_in_pool(columns, target)
        is_given = ~np.isnan(values)
        if typed:
            merged = np.where(is_given, values, in_pool)
            output[name] = pa.array(merged, mask=~np.isfinite(merged))
        else:
            # A placeholder such as TODO is left out, or `fit` would stop at it.
            texts = pc.if_else(np.isfinite(in_pool), output.get(name, ""), "")
            output[name] = pc.if_else(is_given, [_unambiguous(value) for value in values], texts)
        bound_texts = pa.array([bounds[target].get(row) for row in rows.tolist()], pa.string())
        if bound_texts.null_count < len(rows):
            output[name] = pc.coalesce(bound_texts, as_text(output[name]).cast(pa.string()))
    return pa.table(output)


def _unambiguous(value: float) -> str:
    """Return a number in full. 1.234 becomes 1.2340, which no reader takes for thousands."""
    text = repr(float(value))
    _, _, decimals = text.partition(".")
    return text + "0" if len(decimals) == 3 and decimals.isdigit() else text


def outgoing_name(pool: Header, name: str) -> str:
    """Return a column's name in the label file. A pool's own `row` becomes `pool.row`."""
    if name_key(name) != ROW:
        return name
    name = f"pool.{name}"
    while pool.find(name):
        name = f"pool.{name}"
    return name


def not_features(label_file: Table) -> dict[str, str]:
    """Return the `roles` that a label file was written with."""
    roles = {}
    for role in (COST, GROUP):
        name = label_file.find(role)
        if name:
            cells = as_text(label_file[name])
            filled = cells.filter(~is_blank(cells))
            if len(filled):
                roles[role] = filled[0].as_py()
    return roles


def label_form(pool: Table, name: str) -> Form:
    """Return the form of a column of labels: numbers, or quantities such as 12 kg.

    Any other cells among them, such as placeholders, are passed over.
    """
    cells = pool[name]
    if not is_text(cells) or all_plain(sample_of(cells)):
        return NUMBER
    with_digits = sample_of(cells.filter(pc.match_substring_regex(cells, r"\d")))
    is_quantity = pc.is_valid(quantities.split(with_digits).numbers)
    form = guess_form(with_digits.filter(is_quantity), pool.spelling.blanks)
    return form if form.kind == "quantity" else NUMBER


def typed_cells(columns: Columns, name: str) -> Cells:
    """Return a column of text as integers or floats if nothing is lost, and else as it is."""
    cells = columns.table[name]
    if not is_text(cells) or columns.form(name) != NUMBER:
        return cells
    values = columns.values(name)
    may_lose_digits = (np.abs(values) >= _EXACT_FLOAT_LIMIT).any()
    has_booleans = pc.any(pc.match_substring_regex(cells, "(?i)true|false")).as_py()
    if has_booleans or may_lose_digits or columns.strays(name, values).size:
        return cells
    all_integers = pc.all(pc.match_substring_regex(cells, r"^\s*(-?\d+)?\s*$")).as_py()
    return pa.array(values, from_pandas=True).cast(pa.int64() if all_integers else pa.float64())


def _text_cells(columns: Columns, name: str) -> Cells:
    """Return a column's text as in the pool, but with any numbers written as plain ones."""
    cells = columns.table[name]
    texts = [(text or "").strip() for text in as_text(cells).to_pylist()]
    if is_text(cells) and columns.form(name) == NUMBER:
        values = columns.values(name)
        plain_values = parse_plain(cells)
        if plain_values is None or not np.array_equal(values, plain_values):
            texts = [_as_plain(text, value) for text, value in zip(texts, values, strict=True)]
    return pa.array(texts, pa.string())


def _as_plain(text: str, value: float) -> str:
    """Return a number with a decimal point and no other marks. Words and blanks are kept."""
    is_plain_already = is_plain_number(text) and float(text) == value
    if is_plain_already or text.isalpha() or not np.isfinite(value):
        return text
    return np.format_float_positional(value, trim="-")


def _labels_in_pool(columns: Columns, target: str) -> Floats:
    """Return the labels that the chosen rows already have, with NaN where they have none."""
    chosen = columns.table
    if not chosen.find(target):
        return np.full(chosen.n_rows, np.nan)
    return columns.values(target, label_form(chosen.taken_from or chosen, target))
