"""The options that several commands share."""

import contextlib
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option
from typer.models import OptionInfo

from wavetag.cli.pipes import outlive_the_reader
from wavetag.errors import InputError
from wavetag.wire.endpoints import DEFAULT_OUTPUT

if TYPE_CHECKING:
    from wavetag.net.sockets import Link

_EVENTS_HELP = "Files of events in any known format, or a folder; - for standard input."
TablePath = Annotated[Path, Argument(metavar="TABLE", help=_EVENTS_HELP)]
TablePaths = Annotated[list[Path], Argument(metavar="TABLE...", help=_EVENTS_HELP)]
ConfigPath = Annotated[Path | None, Option(metavar="FILE", help="The TOML file of your settings.")]
LayoutPath = Annotated[
    Path | None, Option(metavar="FILE", help="The table of the antennas' positions.")
]
TruthPath = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Each event's id, true zenith and azimuth, if its file lacks them."
    ),
]
Frame = Annotated[
    str | None,
    Option(metavar="nwu|enu", help="The axes: north-west-up (the default) or east-north-up."),
]
Hits = Annotated[bool, Option("--hits", help="Use hit packets instead of event packets.")]
NoiseHz = Annotated[
    float, Option(min=0, max=1e5, help="With --hits, each antenna's rate of noise.")
]
Workers = Annotated[
    int | None,
    Option(min=1, help="Start so many workers on this machine. [default: one for each core]"),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
]
RandomHz = Annotated[
    float,
    Option(min=0, max=1e5, metavar="HZ", help="Add each antenna's random hits to every event."),
]
SecondPulses = Annotated[
    float, Option(min=0, max=1, help="The share of hits with a second pulse, 0.8 to 2 µs off.")
]
Seed = Annotated[int, Option(min=0, help="The same seed gives the same random numbers.")]
Duration = Annotated[float | None, Option(min=0, metavar="SECONDS", help="Stop after this long.")]
Count = Annotated[int | None, Option(min=1, help="Stop after so many events or tags.")]
Topic = Annotated[str, Option(help="Send the packets on this topic.")]
TopicFilter = Annotated[str | None, Option(help="Take only topics that begin with this.")]
Target = Annotated[str, Option(metavar="ENDPOINT", help="The service's input.")]
Bind = Annotated[bool, Option("--bind/--connect", help="Listen on the endpoint, or dial it.")]
Wait = Annotated[float, Option(min=0, metavar="SECONDS", help="How long to wait for subscribers.")]
Subscribers = Annotated[
    int, Option(min=0, help="Wait for so many subscribers. Give 2 for `serve` and `record`.")
]
Standby = Annotated[
    bool, Option("--standby", help="The services of --input follow one DAQ; take each event once.")
]
Services = Annotated[
    list[str] | None,
    Option(
        metavar="ENDPOINT",
        help=f"A service's output. Repeat it for several. [default: {DEFAULT_OUTPUT}]",
    ),
]
OwnKey = Annotated[Path | None, Option(metavar="FILE", help="This side's CURVE .key_secret file.")]
PeerKeys = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="The server's public key, or with --bind, each allowed client's."),
]
ServiceKeys = Annotated[
    list[Path] | None, Option(metavar="FILE", help="Each service's public key.")
]
AllowedKeys = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="With --key, admit the reader of this public key."),
]
_SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0}


def seconds(flag: str, text: str, usual_unit: str = "") -> float:
    match = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?|\d+\.) ?(|us|µs|ms|s)", text)
    if not match or (match[2] or usual_unit) not in _SECONDS:
        raise InputError(f"{flag} {text!r}: give a time with its unit, such as 200ms or 500us")
    return float(match[1]) * _SECONDS[match[2] or usual_unit]


def metrics(default: str) -> OptionInfo:
    text = f"The address of the metrics and the health checks. [default: {default}]"
    option: OptionInfo = Option(metavar="HOST:PORT", help=text, show_default=False)
    return option


def note(sentence: str) -> None:
    print(f"wavetag: {sentence}", file=sys.stderr)


def prepare_target(path: Path, *inputs: Path | None) -> None:
    """Before the work, so that none is lost to a typing mistake or to a closed pipe."""
    outlive_the_reader()
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path} cannot be written: name a file in a folder that exists")
    if any(given and given.resolve() == path.resolve() for given in inputs):
        raise InputError(f"{path} is also an input; name another file to write")


def whole_numbers(flag: str, text: str) -> list[int]:
    if not re.fullmatch(r"(\d+(,\d+)*)?", text):
        raise InputError(f"{flag} {text!r}: give numbers such as 0 or 2,3")
    return [int(number) for number in text.split(",") if number]


def place(flag: str, text: str | None) -> Any:
    """Three numbers, as an array."""
    import numpy as np

    with contextlib.suppress(ValueError):
        numbers = None if text is None else np.array(text.split(","), float).reshape(3)
        if numbers is None or np.isfinite(numbers).all():
            return numbers
    raise InputError(f"{flag} {text!r}: give north, west and up in metres, such as 120,-45.5,1262")


def services(
    endpoints: list[str], standby: bool, key: Path | None, peer_keys: list[Path] | None
) -> list["Link"]:
    """The links to one service, or to several that stand by for each other."""
    from wavetag.client import links_to

    if standby != (len(endpoints) > 1):
        raise InputError("give one --input, or else --standby and an --input for each service")
    return links_to(endpoints, False, key, peer_keys or (), ("--key", "--peer-key"))


def link(endpoint: str, bind: bool, key: Path | None, peer_key: list[Path] | None) -> "Link":
    from wavetag.net.keys import load_keys
    from wavetag.net.sockets import Link

    return Link(endpoint, bind, load_keys(key, peer_key or (), bind, ("--key", "--peer-key")))
