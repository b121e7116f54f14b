"""`wavetag check`."""

from typing import Annotated

from typer import Option

from wavetag.cli import options as opt
from wavetag.errors import WARNING, InputError


def check(
    config: opt.ConfigPath = None,
    layout: opt.LayoutPath = None,
    frame: opt.Frame = None,
    compile: Annotated[bool, Option("--compile", help="Also fill the compile cache.")] = False,
) -> None:
    """Check the settings and the layout.

    It reads them as `serve` would, and prints the digest that tags will carry.
    """
    import numpy as np

    from wavetag.daemon.reloading import links_of
    from wavetag.daemon.warmup import exercise
    from wavetag.detector.feeding import compiled_show_events
    from wavetag.events.cleaning import SHORTEST, clean
    from wavetag.files.config import empty_file, load_config
    from wavetag.files.text import read_small
    from wavetag.offline.api import select
    from wavetag.site.description import digest_of
    from wavetag.tables.layouts import layout_of
    from wavetag.trigger.feasibility import layout_warning, settings_notes

    settings = load_config(config, layout=layout, frame=frame)
    if file := empty_file(config):
        if not settings.array.layout and not read_small(file).strip():
            raise InputError(f"{file} is empty, so the service would use the built-in array")
        opt.note(f"{WARNING}{file} holds no setting")
    antennas = layout_of(settings, opt.note)
    for sentence in settings_notes(settings):
        opt.note(sentence)
    links_of(settings)
    if compile:
        for hits in (False, True):
            exercise(hits)
        select({name: [0] for name in ("event", "time_ns", "north_m", "west_m", "up_m")})
        compiled_show_events()
        clean(np.cos(np.arange(SHORTEST, dtype=np.float32))[None, None], are_chosen=True)
    masked = antennas.masked.sum()
    print(f"config {digest_of(settings, antennas)}: {len(antennas)} antennas, {masked} masked")
    if cause := layout_warning(settings, antennas):
        opt.note(WARNING + cause)
