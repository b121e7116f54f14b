"""What the watch shows of each antenna. The exporter reads it, so it does not load Numba."""

from enum import IntEnum

from wavetag_kernels.records import Int32, Record


class Fault(IntEnum):
    none = 0
    down = 1
    noisy = 2
    left_out = 3
    offset = 4
    no_fronts = 5


class Tally(Record):
    """An antenna's counts since the start."""

    id: int
    masked: Int32
    fault: Int32
    hits: int
    fitted: int  # in good fits; ...
    outliers: int  # ... or left out of one
    outlier_ns: float  # how late the latest of those was
    residuals: int
    residual_sum_ns: float
    shown: float  # the sum of the shares of an offset that would show in those
