"""`wavetag settings`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wavetag.cli import options as opt
from wavetag.errors import WARNING, InputError, counted, listed
from wavetag.tags.cells import printable


def settings(
    archive: Annotated[
        list[Path], Argument(metavar="ARCHIVE...", help="An archive of tags, or a season.")
    ],
    digest: Annotated[
        str | None, Option(help="The one to write. It may be left out if there is only one.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Write site.toml and layout.csv here.")
    ] = None,
) -> None:
    """List the settings that judged some tags.

    It gives each digest with its times and with what changed, and can write it back as files.
    """
    from wavetag.site.description import digest_of
    from wavetag.tables.setups import write_setup
    from wavetag.tags.archive import open_tags
    from wavetag.tags.container import Tags
    from wavetag.tags.periods import Periods
    from wavetag.tags.wording import shown_time

    stored = open_tags(archive, opt.note)
    periods = Periods()
    for tagged in stored:
        periods.add(Tags(tagged, stored.context))
    for index, period in enumerate(periods):
        times = f"{shown_time(period.first_ns)} to {shown_time(period.last_ns)}"
        print(printable(f"{period.config}  {times}  {counted(period.tags, 'tag')}"))
        for change in periods.changes(index, stored.context):
            print(printable(f"    {change}"))
    digests = sorted({*(period.config for period in periods), *stored.context.descriptions})
    if digest and digest not in digests:
        raise InputError(f"there is no digest {digest!r} here, but only {listed(digests)}")
    if not out:
        return
    if not digest and len(digests) != 1:
        raise InputError("say with --digest which of these to write")
    digest = digest or digests[0]
    if not (setup := stored.context.setup_of(digest)):
        raise InputError(f"the settings of {digest} are not recorded; wavetag 0.2 left them out")
    write_setup(out, setup, opt.note)
    opt.note(f"wrote {out / 'site.toml'} and {out / 'layout.csv'}")
    if (now := digest_of(*setup)) != digest:
        opt.note(f"{WARNING}another version of wavetag made {digest}. In this one they give {now}")
