"""The lines of a text table that a crash or a bad disk has spoilt."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from wavetag.errors import Damage, DamagedError, Notes, listed

_COMPARED_LINES = 300
# A last number that is shorter than all others is taken for cut. Among a few rows that can be
# chance, so there it must lack several digits.
_MANY_ROWS, _SEVERAL_DIGITS = 20, 4


def without_zeros(
    pieces: Iterator[tuple[int, str]], path: Path, note: Notes
) -> Iterator[tuple[int, str]]:
    """A line with a NUL in it becomes blank. A packed file that breaks off ends there."""
    has_text = False
    try:
        for first, piece in pieces:
            if "\0" in piece:
                lines = piece.split("\n")
                lost = [number for number, text in enumerate(lines, first) if "\0" in text]
                note(Damage(f"{path} is damaged by NUL bytes in line {listed(lost)}; reading on"))
                piece = "\n".join("" if "\0" in text else text for text in lines)
            has_text |= bool(piece)
            yield first, piece
    except DamagedError as error:
        if not has_text:
            raise
        note(Damage(f"{error}; reading its whole lines"))


def _lacking_digits(number: str, others: list[str]) -> int:
    """Against the shortest of the others: in decimals if they all have some, or else in all."""
    if not all(re.fullmatch(r"[-+]?[\d.,]*([eE][-+]?\d*)?", text) for text in (number, *others)):
        return 0
    parts = [re.split("[.,]", text.lstrip("+-")) for text in (number, *others)]
    has_decimals = all(len(part) == 2 for part in parts[1:])
    own, *rest = (len("".join(part[has_decimals:])) for part in parts)
    return min(rest) - own


def is_cut(piece: str, split: Callable[[str], list[str]]) -> bool:
    """Whether the last line has no line break, and also holds less than any of those before it.
    The missing break alone shows nothing, since editors leave files so."""
    *before, last = piece.rsplit("\n", _COMPARED_LINES)[-_COMPARED_LINES:]
    if not (own := split(last)):
        return False
    rows = [row for row in map(split, before) if any(re.match(r"-?\d", cell) for cell in row)]
    if len(rows) < 2 or not re.search(r"^\s*-|\d", last) or re.match(r"\s*[#%/]", last):
        return False
    if len(own) != (width := min(map(len, rows))):
        return len(own) < width and len(rows) >= _MANY_ROWS
    lacking = _lacking_digits(own[-1], [row[width - 1] for row in rows])
    return lacking >= (1 if len(rows) >= _MANY_ROWS else _SEVERAL_DIGITS)
