"""What a column's name means, and its unit."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import NamedTuple

from wavetag.events.blocks import LIMIT_COLUMNS, PULSE_COLUMNS

TIME_UNITS_NS: dict[str, int | Decimal] = {
    "s": 10**9,
    "ms": 10**6,
    "us": 1000,
    "ns": 1,
    "ps": Decimal("0.001"),
}
LENGTH_UNITS_M = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
ANGLE_UNITS_DEG = {"deg": 1.0, "rad": 57.29577951308232}
IGNORE = "ignore"
_CLOCKS = {
    "gpst": "gps",
    "gps": "gps",
    "tai": "tai",
    "utc": "unix",
    "unix": "unix",
    "posix": "unix",
}

_ARMS = {"x": "x", "y": "y", "north": "north", "west": "west", "east": "west"}  # sizes have no sign
_ARMS |= dict.fromkeys(("z", "up", "vertical"), "up")

_SPELLINGS = {
    "s": "sec secs second seconds",
    "ms": "msec millis millisecond milliseconds",
    "us": "usec micros microsecond microseconds",
    "ns": "nsec nsecs nano nanos nanosec nanosecs nanosecond nanoseconds",
    "ps": "psec picosecond picoseconds",
    "m": "meter meters metre metres",
    "km": "kilometer kilometers kilometre kilometres",
    "ft": "feet",
    "deg": "degree degrees",
    "rad": "radian radians",
}
UNITS = {unit: unit for unit in (*TIME_UNITS_NS, *LENGTH_UNITS_M, *ANGLE_UNITS_DEG)}
UNITS |= {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}


def _joined(starts: str, ends: str) -> str:
    """Every start with every end. A dash stands for nothing."""
    return " ".join((a + b).replace("-", "") for a in starts.split() for b in ends.split())


_NUMBERED = "- id ids no nr num number idx index name"
_EVENT = {"event": _joined("event evt ev coinc coincidence shower", _NUMBERED) + " eid triggerid"}
_PLACE = {
    "antenna": _joined("antenna ant du station detector det unit", _NUMBERED) + " sid",
    "x": _joined("- pos position du ant antenna", "x") + " xpos",
    "y": _joined("- pos position du ant antenna", "y") + " ypos",
    "z": _joined("- pos position du ant antenna", "z") + " zpos up zup",
    "north": "north northing xnorth ynorth utmn utmnorth utmnorthing utmy n",
    "west": "west ywest w",
    "east": "east easting xeast yeast utme utmeast utmeasting utmx e",
    "height": "height altitude alt elevation elev gpsalt u h",
    "latitude": "latitude lat gpslat",
    "longitude": "longitude lon long lng gpslon gpslong",
    "sigma": "sigma timingerror timeerror timeerr sigmat sigmatime tsigma terr",
    # These name the antenna only if nothing else does.
    "id": "id name label",
    "channel": "channel channelid ch chan",
}
TABLE = {
    **_EVENT,
    **_PLACE,
    "run": _joined("run", _NUMBERED),
    "time": _joined("- peak hit trigger arrival du", "time times t timestamp")
    + " tpeak toa ts datetime epoch du subsecond",
    "t0": "t0 time0 reftime tref referencetime eventtime",
    "amplitude": "amplitude amplitudes amp ampl peak peakamplitude peakamp maxamplitude",
}
LAYOUT = {
    **_PLACE,
    "offset": "offset clockoffset timeoffset",
    "offset_error": "offseterror",
    "masked": "mask masked",
    "gain": "gain",
    "threshold": "thresholduv threshold",
    "valid_from": _joined("validfrom validsince", "- utc"),
    "valid_until": _joined("validuntil validto validtill", "- utc"),
}
TRUTH = {
    **_EVENT,
    "zenith": _joined("- true", "zenith theta zen"),
    "azimuth": _joined("- true", "azimuth phi azi az"),
    "em_energy": _joined("- true", "energyemeev emenergyeev eemeev electromagneticenergyeev"),
    "energy": _joined("- true", "energyeev"),
}


class Column(NamedTuple):
    position: int
    name: str
    meaning: str | None
    unit: str | None
    clock: str | None = None  # the time scale, if its name says one
    is_chosen: bool = False  # the user gave it this meaning
    arm: str | None = None  # of an amplitude, if its name says one
    own: str | None = None  # the name under which it is carried along, for [extra]
    is_wanted: bool = False  # the settings ask for that


def words_of(name: str) -> list[str]:
    name = name.replace("µ", "u").replace("μ", "u").replace("°", " deg")
    name = re.sub("\ufffd(?=s)", "u", name)  # µ from a legacy code page
    return re.findall("[a-z0-9]+", re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


class Vocabulary:
    """The names that one kind of file may use. `renamed` maps a user's own to those, or IGNORE."""

    def __init__(
        self,
        names: Mapping[str, str],
        renamed: Mapping[str, str] | None = None,
        extras: Iterable[str] = (),
        keeps_all: bool = False,
    ) -> None:
        self._extras = {name.casefold() for name in extras}
        self._keeps_all = keeps_all
        self._meanings = {n: meaning for meaning, known in names.items() for n in known.split()}
        self._renamed = {name.casefold(): ours for name, ours in (renamed or {}).items()}

    def _read(self, position: int, name: str) -> Column:
        ours = self._renamed.get(name.casefold())
        words = words_of(name if ours is None else ours)
        if words == [IGNORE]:
            return Column(position, name, IGNORE, None)
        if len(words) > 1 and words[-1] in _CLOCKS:  # as in "time_ns (GPS)"
            words = [words[-1], *words[:-1]]
        unit = UNITS.get(words[-1]) if words else None
        stem = "".join(words[:-1] if unit else words)
        if unit in TIME_UNITS_NS and not stem:
            stem = "time"
        meaning = self._meanings.get(stem)
        arm = next((_ARMS[word] for word in words if word in _ARMS), None)
        if re.match("(peak)?amp|peak(uv|mv|adc)", stem) and not re.search("err|sigma|time", stem):
            meaning = self._meanings.get("amplitude")  # in any unit
        elif stem == "peak" and unit in TIME_UNITS_NS:
            meaning = self._meanings.get("time")
        for word, clock in _CLOCKS.items():
            rest = self._meanings.get(stem.replace(word, "", 1) or "time")
            if word in stem and rest in ("time", "t0"):
                return Column(position, name, rest, unit, clock, ours is not None)
        return Column(position, name, meaning, unit, None, ours is not None, arm)

    def _carried(self, column: Column) -> Column:
        name = self._renamed.get(column.name.casefold(), column.name)
        is_wanted = name.casefold() in self._extras
        is_wanted |= name in (*LIMIT_COLUMNS, *PULSE_COLUMNS)
        if is_wanted or (self._keeps_all and column.meaning is None and name.isidentifier()):
            return column._replace(own=name, is_wanted=is_wanted)
        return column

    def columns(self, names: Iterable[str]) -> list[Column]:
        return [self._carried(self._read(position, name)) for position, name in enumerate(names)]

    def known(self, names: Iterable[str]) -> int:
        return sum(column.meaning is not None for column in self.columns(names))
