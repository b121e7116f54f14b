"""The antennas of an array."""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wavetag.extras import require_extra
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.pointing.sky import EPOCHS_S, clock_ahead_s

AXES = ("north_m", "west_m", "up_m")
EVER_NS = -(2**63), 2**63 - 1  # the period of a row without dates
DATES = ("valid_from", "valid_until")
# A row of a layout. It holds from the first of its times, in UTC, until just before the second.
ROW = np.dtype(
    [
        ("id", "i8"),
        ("position_m", "f8", 3),
        ("sigma_ns", "f8"),
        ("offset_ns", "f8"),
        ("masked", "?"),
        ("gain", "f8"),
        ("offset_error_ns", "f8"),
        ("threshold_uv_m", "f8"),
        ("valid_ns", "i8", 2),
    ]
)
_USUAL = ("position_m", "sigma_ns", "offset_ns", "masked", "gain")
OPTIONAL = ("offset_error_ns", "threshold_uv_m")


class Origin(NamedTuple):
    """Where on Earth a layout's (0, 0, 0) lies."""

    latitude_deg: float
    longitude_deg: float
    altitude_m: float


@dataclass(frozen=True, repr=False)
class Layout:
    """The antennas, with a row for each in order of id. `to_pandas` makes a data frame.

    If it has dates, the attributes are those of each antenna's last row. `at` then gives the layout
    at any time, and `to_pandas` gives all the rows.

    Attributes:
        ids: Their ids.
        position_m: Their north, west and up, in metres.
        sigma_ns: Their timing errors in nanoseconds, or NaN for the default.
        offset_ns: How far each clock is ahead, in nanoseconds.
        masked: Whether each one's hits are left out.
        gain: The number by which each one's amplitudes are divided.
        offset_error_ns: How well each offset is known, or None.
        threshold_uv_m: The field at which each one triggers, or None.
        periods: All the rows with their dates, or None.
        notes: Sentences that say what was assumed in reading them.
        ends_within_line: Whether their file lacks its last line break, as one that is cut does.

    Examples:
        >>> import wavetag
        >>> len(wavetag.Layout.of([1, 2], [[0, 0, 0], [500, 0, 0]]))
        2
    """

    ids: Integers
    position_m: Floats  # north, west, up
    sigma_ns: Floats  # NaN where the configuration's applies
    offset_ns: Floats  # how far the antenna's clock is ahead: it is subtracted from its times
    masked: NDArray[np.bool_]
    gain: Floats  # its amplitudes are divided by it
    names: Mapping[str, int] = field(default_factory=dict)  # ids, if the file has names like DU01
    origin: Origin | None = None  # if the file was in degrees or geocentric; x is then true north
    notes: tuple[str, ...] = ()  # what was assumed in reading it
    ends_within_line: bool = False
    offset_error_ns: Floats | None = None
    threshold_uv_m: Floats | None = None
    periods: NDArray[Any] | None = None  # of ROW, in order of id and of time
    clock: str = "unix"  # on which its methods take their times

    @classmethod
    def of(
        cls,
        ids: ArrayLike,
        position_m: ArrayLike,
        sigma_ns: ArrayLike = np.nan,
        offset_ns: ArrayLike = 0.0,
        masked: ArrayLike = False,
        gain: ArrayLike = 1.0,
    ) -> Self:
        """A layout from ids, positions in metres, and any of the other columns."""
        keys = np.asarray(ids, np.int64)
        order = np.argsort(keys)
        return cls(
            keys[order],
            np.asarray(position_m, float)[order] + 0.0,  # -0.0 would change the digest
            np.broadcast_to(np.asarray(sigma_ns, float), keys.shape)[order],
            np.broadcast_to(np.asarray(offset_ns, float), keys.shape)[order],
            np.broadcast_to(np.asarray(masked, bool), keys.shape)[order],
            np.broadcast_to(np.asarray(gain, float), keys.shape)[order],
        )

    def rows(self) -> NDArray[Any]:
        """Of ROW, in order of id and of time."""
        if self.periods is not None:
            return self.periods
        rows = np.zeros(len(self), ROW)
        rows["id"], rows["valid_ns"] = self.ids, EVER_NS
        for name in (*_USUAL, *OPTIONAL):
            rows[name] = np.nan if getattr(self, name) is None else getattr(self, name)
        return rows

    def with_rows(self, rows: NDArray[Any]) -> Self:
        """The same array, with these in place of its own."""
        rows = rows[np.lexsort((rows["valid_ns"][:, 0], rows["id"]))]
        rows["position_m"] += 0.0  # -0.0 would change the digest
        last = rows[np.r_[np.diff(rows["id"]) != 0, True][: len(rows)]]
        columns: dict[str, Any] = {name: last[name].copy() for name in (*_USUAL, *OPTIONAL)}
        columns |= {name: None for name in OPTIONAL if np.isnan(rows[name]).all()}
        periods = None if (rows["valid_ns"] == EVER_NS).all() else rows
        return replace(self, ids=last["id"].copy(), periods=periods, **columns)

    def valid_ns(self) -> Integers:
        """Each row's period, on its `clock`."""
        valid_ns: Integers = self.rows()["valid_ns"].copy()
        if self.periods is not None and self.clock != "unix":
            is_date = (valid_ns > EVER_NS[0]) & (valid_ns < EVER_NS[1])
            valid_ns[is_date] += 10**9 * clock_ahead_s(self.clock, 1e-9 * valid_ns[is_date])
        return valid_ns

    def in_utc(self, times_ns: Integers) -> Integers:
        """From its `clock`."""
        if self.clock == "unix":
            return times_ns
        ahead_s = clock_ahead_s(self.clock, 1e-9 * times_ns + EPOCHS_S[self.clock])
        return np.where(np.isin(times_ns, EVER_NS), times_ns, times_ns - 10**9 * ahead_s)

    def between(self, first_ns: int, last_ns: int) -> Self:
        """As far as it matters from the first time to the last. A date beyond those is dropped."""
        if self.periods is None:
            return self
        (starts_ns, stops_ns), rows = self.valid_ns().T, self.periods.copy()
        rows["valid_ns"][starts_ns <= first_ns, 0] = EVER_NS[0]
        rows["valid_ns"][stops_ns > last_ns, 1] = EVER_NS[1]
        holds = (starts_ns <= last_ns) & (stops_ns > first_ns)
        return self.with_rows(rows[holds]) if holds.any() else self

    def at(self, time_ns: int) -> Self:
        """The antennas as they were at this time."""
        return self.between(time_ns, time_ns)

    def moves_ns(self) -> Integers:
        """The times at which an antenna comes, goes, moves, or has its mask changed."""
        rows, valid_ns = self.rows(), self.valid_ns()
        goes_on = valid_ns[1:, 0] == valid_ns[:-1, 1]
        goes_on &= (rows["position_m"][1:] == rows["position_m"][:-1]).all(axis=1)
        goes_on &= (rows["id"][1:] == rows["id"][:-1]) & (rows["masked"][1:] == rows["masked"][:-1])
        ends_ns = valid_ns[np.r_[True, ~goes_on], 0], valid_ns[np.r_[~goes_on, True], 1]
        return np.setdiff1d(np.concatenate(ends_ns), EVER_NS)

    def rows_at(self, ids: Integers, times_ns: Integers) -> Integers:
        """For each id, which of `rows` holds at its time, or -1."""
        if self.periods is None:
            return self.rows_of(ids)
        starts_ns, stops_ns = self.valid_ns().T
        dates_ns = np.unique(starts_ns)

        def key(ids: Integers, times_ns: Integers) -> Integers:
            return self.rows_of(ids) * (len(dates_ns) + 1) + dates_ns.searchsorted(
                times_ns, "right"
            )

        rows = key(self.periods["id"], starts_ns).searchsorted(key(ids, times_ns), "right") - 1
        holds = (self.periods["id"][rows] == ids) & (starts_ns[rows] <= times_ns)
        return np.where(holds & (times_ns < stops_ns[rows]), rows, -1)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        across_m = np.ptp(self.position_m[:, :2], axis=0).max()
        return f"Layout({len(self)} antennas, {self.masked.sum()} masked, {across_m:,.0f} m across)"

    def rows_of(self, ids: Integers) -> Integers:
        """Each id's row, or -1."""
        rows = np.minimum(self.ids.searchsorted(ids), len(self) - 1)
        return np.where(self.ids[rows] == ids, rows, -1)

    def name_of(self, antenna: int | None) -> str:
        """As the file writes it."""
        return next(
            (name for name, number in self.names.items() if number == antenna), str(antenna)
        )

    def sketch(self, most: int = 500) -> list[list[int]]:
        """North and west of the working antennas in whole metres, or of an even sample of them."""
        ground_m = self.position_m[~self.masked, :2]
        sample: list[list[int]] = (
            np.rint(ground_m[:: 1 + len(ground_m) // (most + 1)]).astype(int).tolist()
        )
        return sample

    def columns(self) -> dict[str, NDArray[Any]]:
        """As a layout file names them."""
        names = {number: name for name, number in self.names.items()}
        rows = self.rows()
        ids = np.array([names.get(i, str(i)) for i in rows["id"].tolist()]) if names else rows["id"]
        columns = {"id": ids, **dict(zip(AXES, rows["position_m"].T, strict=True))}
        columns |= {name: rows[name] for name in ("sigma_ns", "offset_ns", "masked")}
        columns |= {"gain": rows["gain"]} if (rows["gain"] != 1).any() else {}
        columns |= {name: rows[name] for name in OPTIONAL if getattr(self, name) is not None}
        if self.periods is not None:
            for name, times_ns in zip(DATES, rows["valid_ns"].T, strict=True):
                texts = np.datetime_as_string(times_ns.astype("datetime64[ns]"), timezone="UTC")
                short = [text.replace(".000000000", "") for text in texts.tolist()]
                columns[name] = np.where(np.isin(times_ns, EVER_NS), "", short)
        return {name: np.ascontiguousarray(column) for name, column in columns.items()}

    def to_pandas(self) -> Any:
        require_extra("to_pandas", "pandas")
        import pandas

        return pandas.DataFrame(self.columns())

    def digest(self) -> str:
        rows = self.rows()
        names = "id", *_USUAL, *(name for name in OPTIONAL if getattr(self, name) is not None)
        numbers = np.column_stack([rows[name] for name in names]).astype(float)
        # In millionths, so that the last bit of one machine's sine does not show.
        numbers = np.rint(np.nan_to_num(numbers, nan=-1.0) * 1e6) + 0.0
        dates = b"" if self.periods is None else rows["valid_ns"].astype("<i8").tobytes()
        return hashlib.sha256(numbers.astype("<f8").tobytes() + dates).hexdigest()


def honeycomb(radius_m: float, side_m: float = 1000.0) -> Floats:
    """The corners of a grid of hexagons, nearest to the centre first, as (north, west)."""
    reach = int(radius_m / side_m * 1.2) + 1
    i, j = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    square = i * i + i * j + j * j
    keep = np.flatnonzero(((i - j) % 3 != 0) & (square * side_m**2 <= radius_m**2))
    keep = keep[np.argsort(square[keep], kind="stable")]
    return side_m * np.column_stack([i + 0.5 * j, np.sqrt(0.75) * j])[keep]


@functools.cache
def hexagonal_array(count: int | None = None) -> Layout:
    """The paper's array: hexagons of 1 km side, 20 km across, with 260 m of relief.

    The paper does not give its terrain, so this is a slope with hills. With `count`, the same
    grid grows or shrinks to that many antennas.
    """
    ground = honeycomb(10_000.0 if count is None else 700.0 * np.sqrt(count) + 2000.0)[:count]
    north, west = ground.T / 1000.0
    height = 0.08 * north - 0.03 * west + 0.25 * np.sin(north / 2.3) * np.cos(west / 3.1 + 0.5)
    height = 1100.0 + 260.0 * (height - height.min()) / np.ptp(height)
    return Layout.of(np.arange(len(ground)), np.column_stack([ground, height]).round(3))
