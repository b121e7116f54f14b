"""The faults that a user can mend, and the remarks that go with a result."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import TypeAlias

# Takes a sentence on what was assumed. One that begins with WARNING may change the answer.
Notes: TypeAlias = Callable[[str], None]
WARNING = "warning: "
_SINGULAR = {"are": "is", "have": "has", "were": "was", "name": "names"}
NO_WINDOWS = "wavetag does not run on Windows itself; install it in WSL, Windows's own Linux."


class InputError(ValueError):
    """A bad file, option or setting: one line from the command, and exit status 2."""


class DamagedError(InputError):
    """A file that was one of ours, or packed, before something befell it."""


class RunError(RuntimeError):
    """The machine or a peer let us down, such as a port in use: exit status 1."""


class InputWarning(UserWarning):
    """The input was read, but it may not mean what it seems to. You can make this an error.

    Examples:
        >>> import warnings, wavetag
        >>> with warnings.catch_warnings(action="error", category=wavetag.InputWarning):
        ...     layout = wavetag.Layout.of([1], [[0, 0, 0]])
    """


def listed(names: Iterable[object], most: int = 10) -> str:
    """For a sentence."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + f" and {len(texts) - most:,} more" * (len(texts) > most)


def counted(count: int, noun: str) -> str:
    """As "1 file" or "2,000 files"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def singular(clause: str) -> str:
    """Of a clause that starts with a plural and its verb, such as "events have a time"."""
    noun, verb, rest = clause.split(" ", 2)
    return f"{noun.removesuffix('s')} {_SINGULAR.get(verb, verb)} {rest}"


_OURS = "wavetag.", "contextlib"  # a warning points past these modules, at their caller


def warn(sentence: str) -> None:
    """At the caller's own line, however deep in wavetag the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(sentence, InputWarning, stacklevel=level)


def log_note(sentence: str) -> None:
    """`Notes` for what runs unattended."""
    level = logging.WARNING if sentence.startswith(WARNING) else logging.INFO
    logging.getLogger("wavetag").log(level, "%s", sentence.removeprefix(WARNING))


class Notebook(list[str]):
    """`Notes` for Python callers: it keeps every sentence, and issues the warnings."""

    def __call__(self, sentence: str) -> None:
        self.append(sentence)
        if sentence.startswith(WARNING):
            warn(sentence.removeprefix(WARNING))


class Damage(str):
    """A warning that some of a file's events are lost, though the reading goes on."""

    def __new__(cls, sentence: str) -> "Damage":
        return super().__new__(cls, WARNING + sentence.removeprefix(WARNING))
