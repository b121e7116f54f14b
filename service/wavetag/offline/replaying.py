"""A recording's packets, through the service's own pipeline."""

from collections.abc import Iterable, Iterator

from wavetag.files.recording import Received
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.trigger.hit_pipeline import POLL_NS, HitPipeline
from wavetag.trigger.pipeline import Frames, Pipeline, Trigger
from wavetag_kernels.native.stopwatch import monotonic_ns


def replay(
    config: Config, layout: Layout | None, messages: Iterable[Received]
) -> tuple[Trigger, Iterator[Frames]]:
    """The pipeline, and its tags, which it makes as they are asked for."""
    pipeline = (HitPipeline if config.hits.enabled else Pipeline)(config, layout)
    return pipeline, _replayed(pipeline, messages)


def _replayed(pipeline: Pipeline | HitPipeline, messages: Iterable[Received]) -> Iterator[Frames]:
    now_ns = polled_ns = 0
    for time_ns, frames in messages:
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
