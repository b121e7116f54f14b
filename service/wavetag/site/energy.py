"""The settings of the energy."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from wavetag.site.section import Section

# The offset for amplitudes in µV/m. Like the other defaults, it is what `wavetag calibrate` finds
# on the ZHAireS showers of GRAND's second data challenge. Only `error_scale` is set wider.
_USUAL_OFFSET = -15.56
_UV_PER_M = {"uV/m": 1.0, "mV/m": 1e3, "V/m": 1e6}
_SPELLINGS = {unit.lower(): unit for unit in (*_UV_PER_M, "uV", "ADC")}
_SPELLINGS |= {"counts": "ADC", "adccounts": "ADC"}

Unit = Literal["uV/m", "mV/m", "V/m", "uV", "ADC"]


def _spelt(unit: Any) -> Any:
    if not isinstance(unit, str):
        return unit
    return _SPELLINGS.get(re.sub("[µμ]", "u", unit.lower().replace(" ", "")), unit)


def unit_in(name: str) -> str | None:
    """That with which a column's name ends, as amplitude_mV_m or "peak (ADC)" do."""
    plain = re.sub(r"[\W_]+", " ", re.sub("[µμ]", "u", name.lower())).strip()
    if match := re.search(r"\b([um]?v) ?(?:per ?)?m$", plain):
        return _SPELLINGS[f"{match[1]}/m"]
    return _SPELLINGS.get(plain.rpartition(" ")[2])


def field_factor(given: str | None, wanted: str | None) -> float | None:
    """From one unit of the electric field to another, if both are such."""
    return (
        _UV_PER_M[given] / _UV_PER_M[wanted] if given in _UV_PER_M and wanted in _UV_PER_M else None
    )


def _rising(bounds: tuple[float, float]) -> tuple[float, float]:
    if not 0 < bounds[0] <= bounds[1]:
        raise ValueError("it must be two positive numbers, the smaller one first")
    return bounds


Range = Annotated[tuple[float, float], AfterValidator(_rising)]


class Energy(Section):
    amplitude_unit: Annotated[Unit | None, BeforeValidator(_spelt)] = None
    offset: float | None = Field(default=None, ge=-200, le=200)
    field_exponent: float = Field(default=0.564, ge=0, le=3)
    air_terms: tuple[float, float] = (0.57, 1.54)
    error_scale: float = Field(default=0.8, ge=0.1, le=100)
    energy_range_eev: Range = (0.19, 3.2)
    cherenkov_range_deg: Range = (0.4, 0.96)
    field_range_ut: Range = (34.0, 57.0)

    @property
    def offset_in_force(self) -> float:
        """The calibrated one, or else the usual one for an electric field, or else NaN."""
        if self.offset is not None:
            return self.offset
        return _USUAL_OFFSET + math.log(_UV_PER_M.get(str(self.amplitude_unit), math.nan))

    def mismatch(self, files_unit: str | None) -> str | None:
        """Why a file whose amplitudes are in this unit can have no energies, if it cannot."""
        if None in (files_unit, self.amplitude_unit) or files_unit == self.amplitude_unit:
            return None
        return (
            f"its amplitudes are in {files_unit}, but energy.amplitude_unit is "
            f'"{self.amplitude_unit}". So its events get no energy'
        )
