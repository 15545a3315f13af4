"""Write tables to files.

Start at `table_files`, which chooses the format. `workbooks` writes xlsx, and `files` makes sure
that no output is left half written or takes the place of somebody's labels.
"""
