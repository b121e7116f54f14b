"""The options that say how to read a file, declared once for every command that reads one."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from wavetag.cli.options import Frame, whole_numbers
from wavetag.errors import InputError

if TYPE_CHECKING:
    from wavetag.readers.source import Reading
    from wavetag.site.settings import Config


@dataclasses.dataclass(frozen=True)
class ReadingOptions:
    time_unit: Annotated[
        str | None, Option(metavar="UNIT", help="The times' unit: s, ms, us, ns, or such as 5ns.")
    ] = None
    group: Annotated[
        Literal["auto", "id", "run"],
        Option(help="An event is all the rows with one id, or each stretch of them."),
    ] = "auto"
    column: Annotated[
        list[str] | None,
        Option(metavar="NAME=OURS", help="Read a column as time_ns, say, or ignore it."),
    ] = None
    times: Annotated[
        Literal["peaks", "trigger"], Option(help="Take the time of a trace's peak or trigger.")
    ] = "peaks"
    recipe: Annotated[
        Literal["vector", "grand"], Option(help="Add the arms' envelopes, or as GRAND, the arms.")
    ] = "vector"
    threshold: Annotated[
        str,
        Option(
            metavar="PEAK",
            help="A trace's peak must reach this amplitude, or multiple of its median.",
        ),
    ] = "5x"
    channels: Annotated[
        str | None,
        Option(metavar="N,N", help="The arms' channels in a trace. [default: found]"),
    ] = None
    frame: Frame = None

    def under(self, settings: "Config") -> "Reading":
        """`settings` must have been loaded with `frame`."""
        from wavetag.events.traces import Picking
        from wavetag.readers.source import Reading

        channels = whole_numbers("--channels", self.channels or "") or None
        picking = Picking(self.times, self.recipe, self.threshold, channels, settings.traces.clean)
        if wrong := [pair for pair in self.column or () if "=" not in pair]:
            raise InputError(f"--column {wrong[0]!r}: write it as NAME=time_ns, or NAME=ignore")
        return dataclasses.replace(
            Reading.of(settings),
            time_unit=self.time_unit,
            group=self.group,
            columns=dict(pair.rpartition("=")[::2] for pair in self.column or ()),
            picking=picking,
        )


USUAL_READING = ReadingOptions()


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Typer has no groups of options. This shows it each field of `ReadingOptions` as an option, in
    the place of the command's parameter `reading`."""
    signature, group = inspect.signature(command), inspect.signature(ReadingOptions).parameters
    parameters = list(signature.parameters.values())
    at = list(signature.parameters).index("reading")
    parameters[at : at + 1] = group.values()

    @functools.wraps(command)
    def run(**given: Any) -> None:
        reading = ReadingOptions(**{name: given.pop(name) for name in group})
        command(reading=reading, **given)

    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
