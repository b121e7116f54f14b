"""A unit's block, as in its waveform messages and in .dat files: a counter, a header and traces."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

MARKER = 0xADC0
_FIELDS = {  # offsets from the header's start
    "words": (0, "<u2"),  # the header's and the traces' length
    "marker": (2, "<u2"),
    "header_words": (6, "<u2"),
    "second": (8, "<u4"),
    "nanosecond": (12, "<u4"),
    "trigger_sample": (16, "<u2"),
    "correlation": (30, "<u2"),  # from 2026 on
    "sampling_mhz": (50, "<u2"),
    "samples": (60, ("<u2", 4)),
    "trigger_bits": (68, "<u2"),
    "longitude_rad": (100, "<f8"),
    "latitude_rad": (108, "<f8"),
    "height_m": (116, "<f8"),
    "windows": (144, ("<u2", (4, 2))),  # before and after the trigger, in pairs of samples
}
_COUNTER_BYTES = 4
HEAD = np.dtype(
    {
        "names": ["counter", *_FIELDS],
        "offsets": [0, *(_COUNTER_BYTES + offset for offset, _ in _FIELDS.values())],
        "formats": ["<u4", *(kind for _, kind in _FIELDS.values())],
        "itemsize": _COUNTER_BYTES + 512,
    }
)
PERIODIC_BIT = 1 << 5
UNFITTED_BITS = (32, 64)  # a hit with exactly these trigger bits meets no template
UNUSED_BITS = 2  # a sample is 14 bits in two's complement


def head_of(block: bytes) -> Any:
    """None unless it has its marker, and is as long as its channels say."""
    if len(block) < HEAD.itemsize:
        return None
    head = np.frombuffer(block, HEAD, 1)[0]
    whole = len(block) >= HEAD.itemsize + 2 * int(head["samples"].sum())
    return head if head["marker"] == MARKER and whole else None


def stamp_ns(head: Any) -> int:
    return int(head["second"]) * 10**9 + int(head["nanosecond"])


def new_block(counter: int, time_ns: int, traces: NDArray[Any]) -> bytes:
    head = np.zeros((), HEAD)
    head["counter"], head["marker"], head["sampling_mhz"] = counter, MARKER, 500
    head["header_words"], head["words"], head["samples"] = 256, 256 + traces.size, traces.shape[1]
    head["second"], head["nanosecond"] = divmod(time_ns, 10**9)
    return bytes(head.tobytes() + (traces & 0x3FFF).astype("<u2").tobytes())
