"""What a report says beside its figures, and the log for HdrHistogram's tools."""

import contextlib
import datetime
import os
import platform
import re
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np
import zmq

_LONGEST_NS, _DIGITS = 3600 * 10**9, 3
_ROWS_AT_ONCE = 1 << 16


def circumstances(started_s: float, seed: int) -> dict[str, Any]:
    """Of the harness. A running service may be elsewhere."""
    processor = platform.machine()
    with contextlib.suppress(OSError):
        model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
        processor = model[1] if model else processor
    started = datetime.datetime.fromtimestamp(started_s, datetime.UTC)
    return {
        "started": started.isoformat(timespec="seconds"),
        "host": platform.node(),
        "processor": processor,
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.release()}",
        "python": platform.python_version(),
        "libzmq": zmq.zmq_version(),
        "seed": seed,
    }


def write_hdr(out: TextIO, spool: BinaryIO, started_s: float) -> None:
    """A line for each second, of the latencies in ns. `spool` is that of `Samples`."""
    from hdrh.histogram import HdrHistogram
    from hdrh.log import HistogramLogWriter

    writer, histogram, second = HistogramLogWriter(out), HdrHistogram(1, _LONGEST_NS, _DIGITS), 0

    def end_second() -> None:  # the library's own line rounds the maximum down to a millisecond
        most_ms, text = histogram.get_max_value() / 1e6, histogram.encode().decode()
        out.write(f"{second:.3f},1.000,{most_ms:.3f},{text}\n")
        histogram.reset()

    writer.output_log_format_version()
    writer.output_comment(f"[StartTime: {started_s:.3f} (seconds since epoch)]")
    writer.output_legend()
    spool.seek(0)
    while data := spool.read(16 * _ROWS_AT_ONCE):
        for due_s, latency_ns in np.frombuffer(data).reshape(-1, 2).tolist():
            while due_s >= second + 1:
                end_second()
                second += 1
            if latency_ns >= 0:
                histogram.record_value(min(round(latency_ns), _LONGEST_NS))
    end_second()
