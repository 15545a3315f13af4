"""Read files: from bytes to a `Table` of cells.

Start at `formats`, which recognizes a file by its content. Text files go on to `delimited`, and
workbooks to `sheets`. Both then use `grids` to cut the table out from what surrounds it, by the
rules in `layout`, `second_tables` and `footers`. `large` opens the pools that are read in parts.
"""
