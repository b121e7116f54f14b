"""Which of several builds of the kernels suits this processor.

An image must start at once on any machine, so its cache has a build for each level of x86-64 that
its builder could run, and a file that lists them.
"""

import contextlib
import os
from pathlib import Path

_V3 = {"avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe", "xsave"}
_V4 = _V3 | {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
_LEVELS = {"x86-64-v4": _V4, "x86-64-v3": _V3, "generic": set()}  # the fastest first


def runnable_levels() -> list[str]:
    flags = set[str]()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        flags = set(next((line for line in lines if line.startswith("flags")), "").split())
    return [level for level, needed in _LEVELS.items() if needed <= flags]


def use_best_build() -> None:
    """Before Numba is imported. Without such a list, the kernels are made for this very
    processor."""
    cache = os.environ.get("WAVETAG_CACHE_DIR")
    if cache and "NUMBA_CPU_NAME" not in os.environ:
        with contextlib.suppress(OSError, StopIteration):
            built = Path(cache, "processors").read_text().split()
            best = next(level for level in runnable_levels() if level in built)
            os.environ.update(NUMBA_CPU_NAME=best, NUMBA_CPU_FEATURES="")
