"""A table or a recording, run through the service's own pipeline."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.files.layouts import Notes, read_layout
from wavetag.files.source import Recording
from wavetag.files.tables import Table
from wavetag.site.settings import Config
from wavetag.trigger.hit_pipeline import POLL_NS, HitPipeline
from wavetag.trigger.pipeline import Frames, Pipeline
from wavetag.wire.format import ERROR, Message, pack
from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.stopwatch import monotonic_ns
from wavetag_kernels.plane.fit import Flag
from wavetag_kernels.plane.table import TIME


class Footprint(NamedTuple):
    position_m: Floats
    time_ns: Floats
    dropped: NDArray[np.bool_]


class OfflineRun:
    """Iterate over it for the tags."""

    def __init__(self, content: Table | Recording, config: Config, note: Notes) -> None:
        self._content = content
        if isinstance(content, Table):
            layout, hits = content.layout, False
        else:
            layout = read_layout(config.array.layout, config.array.frame, note)
            hits = content.holds_hits or config.hits.enabled
            where = config.array.layout or "the built-in array (give --layout for another)"
            note(f"a recording of {'hit' if hits else 'event'} packets, with the ids of {where}")
        mode = config.hits.model_copy(update={"enabled": hits})
        config = config.model_copy(update={"hits": mode})
        self.uses_layout = layout is not None
        self.pipeline = (HitPipeline if hits else Pipeline)(config, layout)

    def __iter__(self) -> Iterator[Frames]:
        if isinstance(self._content, Table):
            return self._from_table(self._content)
        return self._from_recording(self._content)

    def footprint(self, tag: Message) -> Footprint:
        """The hits behind the latest tag, as the fit saw them. They stay until the next."""
        state, count = self.pipeline.state, tag["n_antennas"] + len(tag["dropped"])
        hits, time_ns = state.hits[:count], state.table[:count, TIME]
        position_m = np.column_stack([hits["x_m"], hits["y_m"], hits["z_m"]])
        return Footprint(position_m, time_ns.copy(), np.isin(hits["id"], tag["dropped"]))

    def warnings(self) -> Iterator[str]:
        """What the cut flow does not show."""
        record = self.pipeline.counters.record
        flags = dict(zip(Flag, record["flags"], strict=False))
        for count, what in (
            (record["tags"][ERROR], "packets could not be read"),
            (record["lost"], "packets are missing, by their seq"),
            (flags[Flag.unknown_antenna], "events name an antenna that is not in the layout"),
            (flags[Flag.bad_time], "events have a time that is not a number"),
            (flags[Flag.duplicate_antenna], "events name an antenna twice"),
            (record["unusable_hits"], "hits are of unknown or masked antennas, or have bad times"),
            (record["late_hits"], "hits came after their window had closed"),
            (record["overflow_hits"], "hits found the buffer full"),
        ):
            if count:
                yield f"{count} {what}"

    def _from_table(self, table: Table) -> Iterator[Frames]:
        assert isinstance(self.pipeline, Pipeline)
        for event in table:
            yield self.pipeline.process(pack(event.packet()))

    def _from_recording(self, recording: Recording) -> Iterator[Frames]:
        pipeline, now_ns, polled_ns = self.pipeline, 0, 0
        for time_ns, frames in recording.messages:
            topic = frames[0] if len(frames) > 1 else b""
            if isinstance(pipeline, HitPipeline):
                if time_ns - polled_ns >= POLL_NS:
                    # As the service would: soon after the last packet, and when its wait ran out.
                    wait_ns = int(pipeline.config.hits.wait_s * 1e9)
                    for due_ns in (now_ns + POLL_NS, now_ns + wait_ns):
                        yield from pipeline.poll(due_ns) if due_ns < time_ns else ()
                    yield from pipeline.poll(polled_ns := time_ns)
                now_ns = max(now_ns, time_ns)
            if len(frames) > 2:
                yield pipeline.refuse_frames(len(frames), topic, monotonic_ns())
            elif tag := pipeline.process(frames[-1], topic, now_ns):
                yield tag
        if isinstance(pipeline, HitPipeline):
            yield from pipeline.flush()
