"""Files that released versions wrote from generated data, with the results that they gave then.

A folder is named after its pickles' version, and docs/formats.md has the commits. They must never
be written again.
"""
