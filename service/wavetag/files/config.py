"""Loading the configuration: the file, then WAVETAG_* variables, then flags."""

import difflib
import os
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from wavetag.errors import InputError
from wavetag.files.text import read_small
from wavetag.site.section import Section
from wavetag.site.settings import Config

Place = tuple[str, ...]

# A flag of `serve`, and the variable WAVETAG_<FLAG>, stand for these settings.
FLAGS: dict[str, Place] = {
    "layout": ("array", "layout"),
    "frame": ("array", "frame"),
    "input": ("input", "endpoint"),
    "output": ("output", "endpoint"),
    "metrics": ("metrics", "address"),
    "hits": ("hits", "enabled"),
    "topic": ("input", "topic"),
    "instance": ("instance",),
    "cpus": ("tuning", "cpus"),
    "busy_poll": ("tuning", "busy_poll"),
}
_TRUTH = re.compile(r"^\s*[\w.]+\s*=\s*(true|false)\b", re.IGNORECASE)
# tomllib's time grows as the square of the number of a key's parts.
_DEEP_KEY = re.compile(r"""(?:\.\s*+(?:[\w-]++|"(?:[^"\\]|\\.)*+"|'[^']*+')\s*+){32}""")
_LONGEST_SHOWN = 200  # characters of a value
_PREFIX = "WAVETAG_"
_OTHER_VARIABLES = ("config", "cache_dir")
_PATHS = (
    ("array", "layout"),
    ("veto", "memory_file"),
    *(("security", key) for key in Config().security.model_dump()),
)
_LISTS = (
    ("tuning", "cpus"),
    ("cuts", "shadow"),
    ("site", "magnetic_field_ut"),
    *(("security", f"allowed_{who}") for who in ("clients", "senders", "readers")),
)


def load_config(path: str | os.PathLike[str] | None = None, **flags: Any) -> Config:
    """Read the settings, as the commands do.

    Parameters:
        path: A TOML file. Without it, the defaults and the WAVETAG_* variables apply.
        flags: The flags of `wavetag serve`, such as `layout`, which override the file.

    Returns:
        The settings, with an attribute for each table. `fit.arguments()` gives the keywords that
        make `reconstruct` use them.

    Raises:
        ValueError: A setting is wrong. The message names it, and says how to mend it.

    Examples:
        >>> import wavetag
        >>> wavetag.load_config().cuts.min_antennas
        5
    """
    path = path or os.environ.get(_PREFIX + "CONFIG")
    tree = read_settings(Path(path)) if path else {}
    origins: dict[Place, str] = {}
    given = [(FLAGS[f], v, "--" + f.replace("_", "-")) for f, v in flags.items() if v is not None]
    for place, value, origin in (*_variables(os.environ), *given):
        table = tree
        for name in place[:-1]:
            table = table.setdefault(name, {})
        if isinstance(table, dict):  # if not, the file is at fault, and is refused below
            table[place[-1]] = value.split(",") if place in _LISTS else value
            origins[place] = origin
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        faults = (_explain(fault, origins, str(path or "settings")) for fault in error.errors())
        raise InputError("\n".join(faults)) from None


def empty_file(path: Path | None) -> Path | None:
    """The file that `load_config` would read, if there is one and it holds no setting."""
    name = path or os.environ.get(_PREFIX + "CONFIG")
    is_plain = name and Path(name).is_file()  # a pipe cannot be read twice
    return Path(name) if name and is_plain and not read_settings(Path(name)) else None


def unknown_variables() -> list[str]:
    """WAVETAG_* variables that mean nothing here. Not an error: Kubernetes makes up such names."""
    known = {origin for _, _, origin in _variables(os.environ)}
    known |= {_PREFIX + name.upper() for name in _OTHER_VARIABLES}
    return sorted(
        n for n, v in os.environ.items() if n.startswith(_PREFIX) and v and n not in known
    )


def _places() -> Iterator[Place]:
    for name, value in Config():
        if isinstance(value, Section):
            yield from ((name, key) for key in type(value).model_fields)


def _variables(environment: Mapping[str, str]) -> Iterator[tuple[Place, str, str]]:
    names = {joint.join(place): place for joint in ("_", "__") for place in _places()} | FLAGS
    for name, place in names.items():
        variable = _PREFIX + name.upper()
        if environment.get(variable):
            yield place, environment[variable], variable


def read_settings(path: Path) -> dict[str, Any]:
    """One file's tables, unchecked."""
    lines = [
        _TRUTH.sub(lambda match: match[0].lower(), line) for line in read_small(path).split("\n")
    ]
    if any(map(_DEEP_KEY.search, lines)):
        raise InputError(f"{path}: a key has too many parts; no setting has more than three")
    try:
        tree: dict[str, Any] = _lower_keys(tomllib.loads("\n".join(lines) + "\n"), path)
    except RecursionError:
        raise InputError(f"{path}: its brackets are nested far deeper than any setting's") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Write `key = value`, with text in straight quotes, "
            "a point for decimals, and # before a comment"
        ) from None
    for section, key in _PATHS:  # relative to the file, wherever the service is started
        table = tree.get(section)
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = str(path.parent / table[key])
        elif isinstance(table, dict) and isinstance(table.get(key), list):
            table[key] = [str(path.parent / p) if isinstance(p, str) else p for p in table[key]]
    return tree


def _lower_keys(value: Any, path: Path) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item, path) for item in value]
    if not isinstance(value, dict):
        return value
    lowered = {}
    for key, item in value.items():
        if key.lower() in lowered:
            raise InputError(f"{path}: {key!r} is given twice, in different letter case; keep one")
        lowered[key.lower()] = _lower_keys(item, path)
    return lowered


def _keys_at(place: Place) -> list[str]:
    model: Any = Config
    for name in place:
        annotation = model.model_fields[name].annotation
        model = (typing.get_args(annotation) or (annotation,))[0]
    return list(model.model_fields)


def _suggestion(place: Place) -> str:
    siblings = _keys_at(place[:-1])
    homes = [f"[{section}]" for section, key in _places() if key == place[-1]]
    if homes:
        return f"move it under {' or '.join(homes)}"
    if close := difflib.get_close_matches(place[-1], siblings, 1):
        return f"did you mean {close[0]}?"
    return f"the keys here are {', '.join(siblings)}"


def _explain(fault: Any, origins: Mapping[Place, str], file: str) -> str:
    place = tuple(part for part in fault["loc"] if isinstance(part, str) and part != "[key]")
    steps = (
        f"[{part + 1}]" if isinstance(part, int) else f".{part}"
        for part in fault["loc"]
        if part != "[key]"
    )
    where = f"{origins.get(place, file)}: {repr(''.join(steps))[2:-1]}"
    if fault["type"] == "extra_forbidden":
        return f"{where} is not a setting; {_suggestion(place)}"
    if fault["type"] == "model_type":
        return f"{where} must be a table, with keys among {', '.join(_keys_at(place))}"
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if fault["type"] == "too_long":
        most = fault["ctx"]["max_length"]
        return f"{where} has {len(fault['input'])} entries, and the limit is {most}"
    if isinstance(fault["input"], dict) or len(shown := repr(fault["input"])) > _LONGEST_SHOWN:
        return f"{where}: {message}"
    return f"{where} = {shown}: {message}"
