"""The antennas of an array."""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wavetag.extras import require_extra
from wavetag_kernels.aliases import Floats, Integers

AXES = ("north_m", "west_m", "up_m")


class Origin(NamedTuple):
    """Where on Earth a layout's (0, 0, 0) lies."""

    latitude_deg: float
    longitude_deg: float
    altitude_m: float


@dataclass(frozen=True, repr=False)
class Layout:
    """The antennas, with a row for each in order of id. `to_pandas` makes a data frame.

    Attributes:
        ids: Their ids.
        position_m: Their north, west and up, in metres.
        sigma_ns: Their timing errors in nanoseconds, or NaN for the default.
        offset_ns: How far each clock is ahead, in nanoseconds.
        masked: Whether each one's hits are left out.
        gain: The number by which each one's amplitudes are divided.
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

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        across_m = np.ptp(self.position_m[:, :2], axis=0).max()
        return f"Layout({len(self)} antennas, {self.masked.sum()} masked, {across_m:,.0f} m across)"

    def rows_of(self, ids: Integers) -> Integers:
        """Each id's row, or -1."""
        rows = np.minimum(self.ids.searchsorted(ids), len(self) - 1)
        return np.where(self.ids[rows] == ids, rows, -1)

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
        ids = np.array([names.get(i, str(i)) for i in self.ids.tolist()]) if names else self.ids
        return {
            "id": ids,
            **dict(zip(AXES, self.position_m.T, strict=True)),
            **{name: getattr(self, name) for name in ("sigma_ns", "offset_ns", "masked")},
            **({"gain": self.gain} if (self.gain != 1).any() else {}),
        }

    def to_pandas(self) -> Any:
        require_extra("to_pandas", "pandas")
        import pandas

        return pandas.DataFrame(self.columns())

    def digest(self) -> str:
        columns = (self.ids, self.position_m, self.sigma_ns, self.offset_ns, self.masked, self.gain)
        # In millionths, so that the last bit of one machine's sine does not show.
        numbers = (
            np.rint(np.nan_to_num(np.column_stack(columns).astype(float), nan=-1.0) * 1e6) + 0.0
        )
        return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()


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
