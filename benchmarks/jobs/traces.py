"""From traces to peaks."""

import time
import warnings

import wavetag


def job(path):
    warnings.simplefilter("ignore")

    def seconds(**how):
        start_s = time.perf_counter()
        wavetag.read_events(path, **how)
        return time.perf_counter() - start_s

    # Trigger times need no traces, so their time is that of opening a ROOT file.
    return lambda: seconds() - (seconds(times="trigger") if path.endswith(".root") else 0.0)
