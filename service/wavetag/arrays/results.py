"""What the library returns."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.frames.tabular import Tabular, name_lists, names_in
from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import DEG_PER_RAD
from wavetag_kernels.plane.fit import Flag, PlaneFit, Status

_STATUS_NAMES = np.array([status.name for status in Status])


def _covariance_deg2(sigma_zenith: Any, sigma_azimuth: Any, correlation: Any) -> Floats:
    with np.errstate(invalid="ignore"):
        mixed = np.where(correlation == 0, 0.0, correlation * sigma_zenith * sigma_azimuth)
    flat = np.stack([np.square(sigma_zenith), mixed, mixed, np.square(sigma_azimuth)], axis=-1)
    matrix: Floats = flat.reshape((*mixed.shape, 2, 2))
    return matrix


class Fit(PlaneFit):
    """The plane fit of one event. Unless `status` is "ok", its numbers are NaN.

    Attributes:
        status: "ok", "too_few_antennas" or "collinear".
        zenith_deg, azimuth_deg: The direction from which the wave comes, in degrees.
        sigma_zenith_deg, sigma_azimuth_deg, correlation: The errors of those, in degrees.
        sigma_psi_deg: The rms error of the direction, in degrees.
        covariance, covariance_deg2: The 2×2 covariance of zenith and azimuth, in rad² and deg².
        k: The unit vector along which the wave travels.
        n_antennas, chi2, ndf: The number of hits that were used, the χ², and its degrees of
            freedom.
        residual_ns: The rms residual for each degree of freedom, in nanoseconds.
        curvature_per_km, sigma_curvature_per_km: One over the source's distance, and its error.
        flags: The names of its flags, as in a tag.

    Examples:
        >>> import wavetag
        >>> positions_m = [[0, 0, 0], [1000, 0, 0], [0, 1000, 0], [-1000, 0, 0], [0, -1000, 0]]
        >>> times_ns = [0, -2715, -1567, 2715, 1567]
        >>> fit = wavetag.reconstruct(positions_m, times_ns)
        >>> fit.status, fit.ndf
        ('ok', 2)
    """

    __slots__ = ()

    @property
    def status(self) -> str:
        """Whether there is a direction: ok, too_few_antennas or collinear."""
        return Status(int(self.status_code)).name

    @property
    def flags(self) -> list[str]:
        """The names of its flags, as in a tag."""
        return names_in(int(self.flag_bits), Flag)

    @property
    def n_antennas(self) -> int:
        """The number of hits that were used."""
        return int(self.hit_count)

    @property
    def ndf(self) -> int:
        """The degrees of freedom of `chi2`."""
        return max(self.n_antennas - 3, 0)

    @property
    def k(self) -> Floats:
        """The unit vector of propagation; the source lies toward -k."""
        return np.array([self.k_x, self.k_y, self.k_z])

    @property
    def covariance_deg2(self) -> Floats:
        """The 2×2 covariance of zenith and azimuth."""
        return _covariance_deg2(self.sigma_zenith_deg, self.sigma_azimuth_deg, self.correlation)

    @property
    def covariance(self) -> Floats:
        """The same in rad²: the paper's Σ̄."""
        return self.covariance_deg2 / DEG_PER_RAD**2

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key not in (*self._fields, *_DERIVED):
            raise KeyError(key)
        return getattr(self, key)

    def __repr__(self) -> str:
        names = ("status", "n_antennas", "zenith_deg", "azimuth_deg", "sigma_psi_deg", "flags")
        return f"Fit({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


class Fits(Tabular):
    """The plane fits of many events.

    Each attribute of `Fit` is a column here, as `fits.zenith_deg` or `fits["zenith_deg"]`.
    `fits[i]` is one `Fit`. `to_pandas`, `to_arrow` and `to_polars` make a data frame.

    Examples:
        >>> import wavetag
        >>> positions_m = [[0, 0, 0], [1000, 0, 0], [0, 1000, 0], [-1000, 0, 0], [0, -1000, 0]]
        >>> times_ns = [0, -2715, -1567, 2715, 1567]
        >>> wavetag.reconstruct_batch(positions_m, times_ns, [0, 5])[0].n_antennas
        5
    """

    _headline = ("status", "n_antennas", "zenith_deg", "azimuth_deg", "sigma_psi_deg", "flags")

    def __init__(self, columns: Floats) -> None:
        self._columns = columns

    def __len__(self) -> int:
        return int(self._columns.shape[1])

    def __iter__(self) -> Iterator[Fit]:
        return (Fit(*row.tolist()) for row in self._columns.T)

    def keys(self) -> list[str]:
        return [*PlaneFit._fields, *_DERIVED]

    def _frame_keys(self) -> list[str]:
        numbers = PlaneFit._fields[: PlaneFit._fields.index("hit_count")]
        return ["status", "n_antennas", *numbers, "ndf", "flags"]

    def _title(self) -> str:
        return f"Fits({len(self):,} events)"

    def column(self, name: str) -> Any:
        return (
            _DERIVED[name](self)
            if name in _DERIVED
            else self._columns[PlaneFit._fields.index(name)]
        )

    def __getitem__(self, key: str | int | slice | NDArray[Any]) -> Any:
        if isinstance(key, int | np.integer):
            return Fit(*self._columns[:, key].tolist())
        return super().__getitem__(key) if isinstance(key, str) else Fits(self._columns[:, key])


_DERIVED: Mapping[str, Any] = {
    "status": lambda f: _STATUS_NAMES[f["status_code"].astype(int)],
    "flags": lambda f: name_lists(
        f["flag_bits"].astype(int), [flag.name for flag in Flag]
    ).tolist(),
    "n_antennas": lambda f: f["hit_count"].astype(int),
    "ndf": lambda f: np.maximum(f["n_antennas"] - 3, 0),
    "k": lambda f: np.stack([f["k_x"], f["k_y"], f["k_z"]], axis=-1),
    "covariance_deg2": lambda f: _covariance_deg2(
        f["sigma_zenith_deg"], f["sigma_azimuth_deg"], f["correlation"]
    ),
    "covariance": lambda f: f["covariance_deg2"] / DEG_PER_RAD**2,
}
