"""A tag's values as text that stays text, on a terminal and in a spreadsheet."""

from typing import Any


def printable(value: Any) -> str:
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    return text if text.isprintable() else repr(text)[1:-1]


def csv_cell(value: Any) -> Any:
    if value is None or isinstance(value, int | float):
        return str(value).lower() if isinstance(value, bool) else value
    text = printable(value)
    if isinstance(value, list) and all(isinstance(item, float) for item in value):
        return text
    # A spreadsheet would run such text as a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
