"""`wavetag record`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.errors import InputError
from wavetag.wire.endpoints import DEFAULT_GATED, DEFAULT_INPUT, DEFAULT_OUTPUT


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
    gated: Annotated[bool, Option("--gated", help="Store the data that a gate keeps.")] = False,
    standby: opt.Standby = False,
    rotate_mb: Annotated[
        float | None, Option(min=1e-3, help="Start a new file at this size.")
    ] = None,
    rotate_s: Annotated[float | None, Option(min=0.1, help="Start a new file this often.")] = None,
    keep_mb: Annotated[
        float | None,
        Option(min=1e-3, help="Delete its own oldest files, to stay within this size."),
    ] = None,
    keep_s: Annotated[
        float | None, Option(min=0.1, help="Delete its own files at this age.")
    ] = None,
    compress: Annotated[bool, Option("--compress", help="Pack the files with Zstandard.")] = False,
    metrics: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Serve metrics and health checks on this address."),
    ] = None,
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
    from wavetag.recorder.files import Plan
    from wavetag.recorder.streams import record_gated, record_pair, record_stream

    if (keep_mb or keep_s) and not (rotate_mb or rotate_s):
        raise InputError(
            "--keep-mb and --keep-s delete whole files; give --rotate-mb or --rotate-s"
        )
    if gated and (tags or standby or len(input or ()) > 1):
        raise InputError("--gated takes one --input, and goes with neither --tags nor --standby")
    tags = tags or standby
    endpoints = input or [DEFAULT_GATED if gated else DEFAULT_OUTPUT if tags else DEFAULT_INPUT]
    plan = Plan(file, rotate_mb, rotate_s, keep_mb, keep_s, compress, count, duration, metrics)
    rest = topic or "", plan, opt.note
    if gated:
        saved = record_gated(opt.link(endpoints[0], bind, key, peer_key), plan, opt.note)
        opt.note(f"saved {saved} events")
        return
    if standby or len(endpoints) > 1:
        saved, lost = record_pair(opt.services(endpoints, standby, key, peer_key), *rest)
    else:
        saved, lost = record_stream(opt.link(endpoints[0], bind, key, peer_key), *rest)
    where = file.with_stem(f"{file.stem}-*") if rotate_mb or rotate_s else file
    opt.note(
        f"saved {saved} {'tags' if tags else 'packets'} in {where}; {lost} were lost on the way, "
        "by their seq"
    )
