"""Build the table that goes out to be labelled, and name the columns that are ours.

It has the column `row`, the pool's own cells, any markers of ours, and the targets.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Positions
from gpuvol.tables.cells import quantities
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import NUMBER, Form, guess_form
from gpuvol.tables.cells.numbers import all_plain, is_plain_number, parse_plain_or_blank
from gpuvol.tables.table import Cells, Header, Table, as_text, is_text, name_key, sample_of

ROW = "row"  # the column with each row's position in the pool
# The two roles, from format version 2 on. Every cell of such a column has the name of the pool's
# column that held the costs or the groups, and so is no feature.
COST = "gpuvol_cost"
GROUP = "gpuvol_group"

# These two are from format version 3 on.
EXCLUDED = "gpuvol_excluded"  # It is filled in for a row that is never to be chosen.
RECORD = "gpuvol_record"  # It has the measurements behind a row's labels, as in `measurements`.
MARKERS = (COST, GROUP, EXCLUDED, RECORD)

_EXACT_FLOAT_LIMIT = 1e15  # a float may lose digits of a larger number


def to_label(
    chosen: Table,
    rows: Positions,
    labels: Mapping[str, Cells],
    markers: Mapping[str, Sequence[str | None]],
    id_column: str | None,
    *,
    typed: bool,
) -> pa.Table:
    """Return the label file for `chosen`, which are the pool's `rows`.

    The cells are text, or with `typed` have types. Vectors, which nobody reads, stay out.
    `labels` has the cells of each target, and `markers` those of any of the `MARKERS`.
    """
    columns = Columns(chosen)
    cells_of = typed_cells if typed else _text_cells
    output = {ROW: pa.array(rows if typed else [str(row) for row in rows])}
    for name in chosen.names:
        if name == id_column:
            output[outgoing_name(chosen, name)] = as_text(chosen[name])
        elif columns.form(name).kind != "vector":
            output[outgoing_name(chosen, name)] = cells_of(columns, name)
    for name, texts in markers.items():
        output[name] = pa.array(texts, pa.string())
    for target, cells in labels.items():
        output[outgoing_name(chosen, target)] = cells
    return pa.table(output)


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
        plain_values = parse_plain_or_blank(cells)
        if plain_values is None or not np.array_equal(values, plain_values, equal_nan=True):
            texts = [_as_plain(text, value) for text, value in zip(texts, values, strict=True)]
    return pa.array(texts, pa.string())


def _as_plain(text: str, value: float) -> str:
    """Return a number with a decimal point and no other marks. Words and blanks are kept."""
    is_plain_already = is_plain_number(text) and float(text) == value
    if is_plain_already or text.isalpha() or not np.isfinite(value):
        return text
    return np.format_float_positional(value, trim="-")
