"""`wavetag record`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.wire.endpoints import DEFAULT_INPUT, DEFAULT_OUTPUT


def record(
    file: Annotated[Path, Argument(help="The recording to create.")],
    input: Annotated[
        list[str] | None,
        Option(
            metavar="ENDPOINT",
            help=f"What to record. [default: {DEFAULT_INPUT}, or {DEFAULT_OUTPUT} with --tags]",
        ),
    ] = None,
    tags: Annotated[
        bool, Option("--tags", help="Archive a service's tags, for read_tags.")
    ] = False,
    standby: opt.Standby = False,
    rotate_mb: Annotated[
        float | None, Option(min=1e-3, help="Start a new file at this size.")
    ] = None,
    rotate_s: Annotated[float | None, Option(min=0.1, help="Start a new file this often.")] = None,
    topic: opt.TopicFilter = "",
    count: opt.Count = None,
    duration: opt.Duration = None,
    bind: opt.Bind = False,
    key: opt.OwnKey = None,
    peer_key: opt.PeerKeys = None,
) -> None:
    """Save live packets or tags to a file.

    `replay` and `reconstruct` read the packets. `candidates` and `explain` read the tags.
    """
    from wavetag.recorder import Plan, record_pair, record_stream

    endpoints, tags = input or [DEFAULT_OUTPUT if tags else DEFAULT_INPUT], tags or standby
    rest = topic or "", Plan(file, rotate_mb, rotate_s, count, duration), opt.note
    if standby or len(endpoints) > 1:
        saved, lost = record_pair(opt.services(endpoints, standby, key, peer_key), *rest)
    else:
        saved, lost = record_stream(opt.link(endpoints[0], bind, key, peer_key), *rest)
    where = file.with_stem(f"{file.stem}-*") if rotate_mb or rotate_s else file
    opt.note(
        f"saved {saved} {'tags' if tags else 'packets'} in {where}; {lost} were lost on the way, "
        "by their seq"
    )
