"""The `gpuvol` command: arguments in, messages out.

`main` parses with `arguments`, and calls `run` in the module that is named after the command.
`options` turns the parsed flags into the options of `gpuvol.rounds`, which does the work.

The *pool* is the table to choose from. A *round* is one choice of rows to label, and a *campaign*
is a pool with its rounds and labels so far. The *design* is the pool encoded as a matrix.
"""
