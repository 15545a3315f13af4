"""The two classes that pickles of format version 1 name. `Design` turns them into encoders."""


class Standardized:
    encoding = "standardized"


class OneHot:
    encoding = "one-hot"
