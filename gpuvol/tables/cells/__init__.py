"""Parse cells: decide what a column holds, and return its values.

Start at `columns`. It asks `forms` what a column holds, and then calls the parser for that kind:
`numbers`, `quantities`, `dates`, `times`, `vectors` or `categories`. A column of labels first
goes through `ratings` and `bounds`.
"""
