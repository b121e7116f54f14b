"""From traces to peaks."""

import contextlib
import time
import warnings

import uproot

import wavetag


def _keep_root_files_open():
    """Opening one takes ten times as long as its few traces do, and its noise would hide them.
    No array is kept, so the traces are read and unpacked again in each round."""
    files, open_file = {}, uproot.open

    def open_once(path, **how):
        if path not in files:
            files[path] = open_file(path, **how | {"array_cache": None})
        return contextlib.nullcontext(files[path])

    uproot.open = open_once


def job(path):
    warnings.simplefilter("ignore")
    _keep_root_files_open()

    def seconds(**how):
        start_s = time.perf_counter()
        wavetag.read_events(path, **how)
        return time.perf_counter() - start_s

    # Trigger times need no traces, so their time is that of all else in a ROOT file.
    return lambda: seconds() - (seconds(times="trigger") if path.endswith(".root") else 0.0)
