"""A stub for pickles of format version 1, which name these two classes in this module.

`Design` turns them into the real encoders of `encoding/encoders.py` as it is unpickled.
"""


class Standardized:
    encoding = "standardized"


class OneHot:
    encoding = "one-hot"
