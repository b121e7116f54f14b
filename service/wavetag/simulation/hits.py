"""Events taken apart into each antenna's hit packets, as they are before the event builder."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from wavetag.wire.format import MAX_HITS, Message
from wavetag_kernels.aliases import Integers

Timed: TypeAlias = tuple[int, Message]  # when to send a packet, in ns from the start
BATCH_NS = 50_000_000


def hit_packets(
    events: Iterable[tuple[Integers, Integers]],
    ids: Integers,
    start_ns: int,
    noise_hz: float,
    seed: int = 1,
    batch_ns: int = BATCH_NS,
) -> Iterator[Timed]:
    """From events' (antennas, absolute times), in order. Each of `ids` reports once a batch, a
    little after the one before, and adds random hits. Ends one batch after the last event."""
    rng, stream = np.random.default_rng(seed), iter(events)
    upcoming, batch, idle = next(stream, None), 0, 0
    antenna, time_ns = np.empty(0, np.int64), np.empty(0, np.int64)
    while idle < 2:
        t0_ns = start_ns + batch * batch_ns
        noise = rng.poisson(noise_hz * batch_ns * 1e-9 * len(ids))
        parts = [
            (antenna, time_ns),
            (rng.choice(ids, noise), t0_ns + rng.integers(0, batch_ns, noise)),
        ]
        while upcoming is not None and upcoming[1].min() < t0_ns + batch_ns:
            parts.append(upcoming)
            upcoming = next(stream, None)
        antenna, time_ns = (np.concatenate(column) for column in zip(*parts, strict=True))
        due = time_ns < t0_ns + batch_ns
        order = np.flatnonzero(due)[np.lexsort((time_ns[due], antenna[due]))]
        owners, times = antenna[order], (time_ns[order] - t0_ns).tolist()
        firsts, ends = owners.searchsorted(ids).tolist(), owners.searchsorted(ids, "right").tolist()
        for place, (owner, first, end) in enumerate(zip(ids.tolist(), firsts, ends, strict=True)):
            send_ns = (batch + 1) * batch_ns + place * batch_ns // (2 * len(ids))
            for part in range(first, max(end, first + 1), MAX_HITS):
                own = times[part : min(part + MAX_HITS, end)]
                yield send_ns, {"antenna": owner, "t0_ns": t0_ns, "time_ns": own}
        antenna, time_ns = antenna[~due], time_ns[~due]
        batch, idle = batch + 1, idle + (upcoming is None and not len(antenna))
