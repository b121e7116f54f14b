"""What a reader is asked for, and what it gives."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from wavetag.errors import Damage, InputError, Notes
from wavetag.events.blocks import Block
from wavetag.events.findings import Finding
from wavetag.events.traces import Picking
from wavetag.files.recording import Received
from wavetag.site.layout import Layout, Origin
from wavetag.site.settings import Config
from wavetag.tables.grouping import Group
from wavetag.tables.layouts import read_layout
from wavetag.tables.names import TABLE, Vocabulary


@dataclass(frozen=True)
class Reading:
    """How to read. `layout` is a path, a data frame or a `Layout`."""

    layout: Any = None
    frame: str | None = None
    time_unit: str | None = None
    group: Group = "auto"
    columns: Mapping[str, str] | None = None  # a header's own names, to ours or to "ignore"
    picking: Picking = field(default_factory=Picking)  # for files with traces
    origin: Origin | None = None  # for positions in degrees
    layout_columns: Mapping[str, str] = field(default_factory=dict)  # as `columns`, but optional
    takes_tags: bool = False  # an archive of tags will do too
    clock: str = "unix"  # of the events, unless their file says
    amplitude_unit: str | None = None  # that the settings expect
    extras: tuple[str, ...] = ()  # the further columns that the settings ask for
    keeps_all: bool = False  # the settings are not known yet, so any column of numbers is kept
    expects_hits: bool = False  # the settings say that packets are single antennas'
    is_whole: bool = False  # all the events are wanted at once, so a table need not stream
    is_part: bool = False  # of a season, which places the hits and joins the loose ends itself

    @classmethod
    def of(cls, config: Config, layout: Any = None) -> "Reading":
        array = config.array
        where = array.layout if layout is None else layout
        return cls(
            where,
            array.frame,
            origin=config.site.origin,
            layout_columns=array.columns,
            amplitude_unit=config.energy.amplitude_unit,
            extras=config.extras,
            clock=config.site.clock,
            picking=Picking(clean=config.traces.clean),
        )

    def vocabulary(self) -> Vocabulary:
        return Vocabulary(TABLE, self.columns, self.extras, self.keeps_all)

    def read_layout(self, note: Notes) -> Layout | None:
        if self.layout is None:
            return None
        renamed = {**self.layout_columns, **(self.columns or {})}
        layout = read_layout(self.layout, self.frame, note, self.origin, renamed)
        return replace(layout, clock=self.clock)

    def __post_init__(self) -> None:
        if self.frame not in (None, "nwu", "enu"):
            raise InputError(f"frame must be nwu or enu, not {self.frame!r}")


class LooseEnds(NamedTuple):
    """A file's bytes before its first whole record, and after its last. A DAQ can split one record
    across two files."""

    head: bytes = b""
    tail: bytes = b""

    def losses(self, path: Path) -> Iterator[Damage]:
        """If no other file completes them."""
        if self.head:
            said = "starts in the middle of a record, which is lost; reading the others"
            yield Damage(f"{path} {said}")
        if self.tail:
            yield Damage(f"{path} was cut short; reading its whole records")


@dataclass
class Source:
    """Events as columns, or a recording's packets."""

    name: str
    blocks: Iterable[Block] = ()
    messages: Iterable[Received] | None = None
    holds_hits: bool = False  # the packets are single antennas'
    layout: Layout | None = None  # that the ids refer to
    origin: Origin | None = None  # of positions that were global
    antenna_names: Mapping[str, int] = field(default_factory=dict)
    event_names: Mapping[str, int] = field(default_factory=dict)
    fixes: Mapping[int, Origin] = field(default_factory=dict)  # by each antenna's GPS receiver
    clock: str | None = None  # the time scale, if the file says
    amplitude_unit: str | None = None  # likewise
    is_simulated: bool = False
    is_reordered: bool = False  # the packets were put in order of time, so their seq shows no loss
    holds_tags: bool = False  # the messages are a service's tags and heartbeats
    season: Path | None = None  # or else the tags are in this folder of `wavetag process`
    truth_deg: Sequence[tuple[float, float]] = ()  # of the events read so far, if the file has it
    progress: Callable[[], float] = float  # the share that has been read
    loose_ends: Callable[[], LooseEnds] = LooseEnds  # once all is read
    findings: Callable[[], list[Finding]] = list  # in its traces, likewise

    def whole_block(self, purpose: str) -> Block:
        """All the events, with their positions, and amplitudes over the layout's gains."""
        if self.messages is not None:
            raise InputError(f"{self.name} is a recording; {purpose} needs a table")
        block = Block.join(list(self.blocks))
        if (hits := block.hits).position_m is None and hits.amplitude is not None and self.layout:
            gain = self.layout.rows()["gain"][hits.rows_in(self.layout)]
            block = replace(block, hits=replace(hits, amplitude=hits.amplitude / gain))
        block = block.placed(self.layout)
        if block.hits.position_m is None:
            raise no_positions(self.name)
        return block


def no_positions(name: str) -> InputError:
    return InputError(f"{name} holds no positions; give --layout (in Python, layout=)")
