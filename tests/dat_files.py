"""Writes .dat files from the DAQ's description, without wavetag's own code."""

import struct

import numpy as np

HEADER = struct.pack("<II", 256, 0x10000).ljust(256, b"\0")


def pulse_traces(rng, sample=300, heights=(300, 200, 100), count=512):
    """Four channels of noise, with a wave packet in the last three."""
    at = np.arange(count) - sample
    packet = np.exp(-0.5 * (at / 4) ** 2) * np.cos(1.3 * at)
    return np.rint(rng.normal(0, 6, (4, count)) + np.outer([0, *heights], packet)).astype(int)


def record(unit, event, time_ns, traces, year=2025, gps=(0.0, 0.0, 0.0), mhz=500, sample=0):
    head = bytearray(512)
    struct.pack_into("<HHxxHII", head, 0, 256 + traces.size, 0xADC0, 256, *divmod(time_ns, 10**9))
    struct.pack_into("<H8x4H", head, 50, mhz, *[traces.shape[1]] * 4)
    struct.pack_into("<H", head, 16, sample)
    struct.pack_into("<3d", head, 100, *np.radians(gps[1::-1]), gps[2])
    stamp = struct.pack("<Q", time_ns) if year == 2026 else b""
    body = stamp + bytes(4) + head + (traces & 0x3FFF).astype("<u2").tobytes()
    return struct.pack("<5I", 20 + len(body), 1, unit, event, 0) + body


def records_of(events, rng, **more):
    """Of the simulator's events."""
    traces = [pulse_traces(rng) for _ in range(50)]
    return [
        record(unit, e.event, e.t0_ns + time_ns, traces[(e.event + unit) % 50], **more)
        for e in events
        for unit, time_ns in zip(e.antenna.tolist(), e.time_ns.tolist(), strict=True)
    ]
