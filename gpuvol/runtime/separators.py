"""The names of separators. The commands check theirs before they import anything heavy."""

_BY_NAME = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def separator_named(text: object) -> str:
    """Return the character that is given or named."""
    if isinstance(text, str):
        separator = _BY_NAME.get(text.lower(), text)
        if len(separator.encode()) == 1 and separator not in '"\r\n':
            return separator
    raise ValueError(f"sep must be one character, 'tab' or 'space', not {text!r}")
