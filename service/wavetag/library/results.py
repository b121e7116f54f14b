"""What the library returns."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.library.tabular import Tabular, name_lists, names_in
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
    """One event's fit, with the fields of a tag. Unless `status` is "ok", its numbers are NaN."""

    __slots__ = ()

    @property
    def status(self) -> str:
        return Status(int(self.status_code)).name

    @property
    def flags(self) -> list[str]:
        return names_in(int(self.flag_bits), Flag)

    @property
    def n_antennas(self) -> int:
        return int(self.hit_count)

    @property
    def ndf(self) -> int:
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
    """Many fits. `fits["zenith_deg"]` or `fits.zenith_deg` is a column, and `fits[i]` a `Fit`."""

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
