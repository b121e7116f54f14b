"""The event builder on 225 antennas that are noisy, that ring, or whose clocks stick."""

import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.measure import Figure, one_core


def _run(stream):
    """The ns for each hit, the longest and the usual poll, and the share of the showers found."""
    from noise import built, new_builder

    builder, polls_s, start_s = new_builder(), [], time.perf_counter()
    tags = built(builder, stream, polls_s)
    hit_ns = (time.perf_counter() - start_s) * 1e9 / int(builder.counters.record["hits"])
    polls_s = np.sort(polls_s)[-stream.batches :]  # the others have nothing to release
    return hit_ns, polls_s[-1], np.median(polls_s), stream.share_found(tags)


def noisy_antennas(_out):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import noise

    streams = {name: noise.Stream(1, 4.0, **how) for name, how in noise.KINDS.items()}
    with one_core():
        rounds = [[_run(stream) for stream in streams.values()] for _ in range(6)][1:]
    found = dict(zip(streams, np.median(rounds, axis=0), strict=True))
    usual_ns, _, usual_poll_s, _ = found.pop("usual")
    for name, (hit_ns, longest_s, _, share) in found.items():
        detail = f"{hit_ns:.0f} ns against {usual_ns:.0f} ns"
        yield Figure(f"{name}: a hit, against 1 kHz", hit_ns / usual_ns, "×", None, 4, detail)
        most, detail = 20 if name == "stuck" else None, f"{1e3 * longest_s:.1f} ms"
        yield Figure("  the longest poll", longest_s / usual_poll_s, "×", None, most, detail)
        yield Figure("  showers of 20 hits found", share, "", 0.9 if name == "5 kHz" else None)
