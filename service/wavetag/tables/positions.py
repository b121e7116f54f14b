"""Columns of positions, in any frame and unit, as north, west and up in metres."""

import numpy as np

from wavetag.errors import WARNING, InputError, Notes
from wavetag.site.geography import (
    NEAR_KM,
    apart_km,
    check_site,
    from_degrees,
    in_tangent_frame,
    origin_below,
)
from wavetag.site.layout import Origin
from wavetag.tables import utm
from wavetag.tables.cells import Cells
from wavetag.tables.hemispheres import column_of_signs, degrees_of
from wavetag.tables.names import LENGTH_UNITS_M, Column
from wavetag.tables.sheets import Sheet, by_position
from wavetag_kernels.aliases import Floats
from wavetag_kernels.plane.table import MAX_POSITION_M
from wavetag_kernels.selection.plausibility import is_geocentric

HORIZONTAL = ("x", "y", "north", "east", "west", "latitude", "longitude")
_MIN_WIDTH_M = 0.5
_GLOBAL = {"degrees": "in degrees", "geocentric": "from the Earth's centre", "utm": "in UTM"}
_MAPPED_M = 1e5  # no survey of an array has its origin so far away, along both axes


def _seems_geocentric(points_m: Floats) -> bool:
    """At the equator z is small, as on a map. There the array's own plane tells them apart."""
    centre_m = np.median(points_m, axis=0)
    if not is_geocentric(centre_m[0], centre_m[1], max(abs(centre_m[2]), 2e4)):
        return False
    radial_m = np.linalg.norm(points_m, axis=1)
    return bool(is_geocentric(*centre_m) or radial_m.std() < points_m[:, 2].std())


def _seems_mapped(points_m: Floats) -> bool:
    return bool((np.abs(points_m[:, :2]) > _MAPPED_M).all())


class Positions:
    """Names from the compass outrank `frame`. `origin` is known if the columns are global."""

    def __init__(
        self, sheet: Sheet, frame: str | None, note: Notes, origin: Origin | None = None
    ) -> None:
        self._source, self.origin = sheet.source, None
        self._kind, self._columns = self._choose(sheet, frame)
        axes = ("latitude", "longitude") if self._kind == "degrees" else ()
        self._signs = {axis: column_of_signs(sheet, axis) for axis in axes}
        raw = self._raw(sheet.first)
        raw = raw[np.isfinite(raw).all(axis=1) & raw.any(axis=1)]
        if self._kind != "degrees" and len(raw) and _seems_geocentric(raw):
            self._kind = "geocentric"
        elif self._kind != "degrees" and len(raw) and _seems_mapped(raw):
            self._find_zone(raw, origin, note)
        if self._kind in _GLOBAL and len(raw):
            self.origin = origin or origin_below(self._global(raw))
            if origin:
                self._check_site(origin, self._global(raw), note)
            note(
                f"{sheet.source}: positions {_GLOBAL[self._kind]} (WGS 84), turned to true "
                f"north, west and up at latitude {self.origin[0]:g}°, longitude {self.origin[1]:g}°"
            )
        elif frame is None and self._columns[0].meaning in (None, "x"):
            unit = self._columns[0].unit or "metres"
            note(
                f"{sheet.source}: assuming north, west, up in {unit} (--frame enu for east, north)"
            )
        elif frame == "enu" and self._kind == "nwu":
            note(f"{sheet.source}: its header names north and west, so --frame enu is not applied")
        self._check_width(self(sheet.first))

    def _find_zone(self, grid_m: Floats, site: Origin | None, note: Notes) -> None:
        """Other grids have much the same numbers as UTM, so the header must name it."""
        is_utm = self._kind == "enu" and all("utm" in c.name.lower() for c in self._columns[:2])
        if is_utm and site and (zone := utm.zone_at(site, grid_m)):
            self._kind, self._zone = "utm", zone
            return
        note(
            f"{WARNING}{self._source}: the positions seem to be on a map's grid. A map has a scale "
            "and a turn, which can move a direction by a degree. Give latitudes and longitudes, or "
            "name the columns utm_e and utm_n and give the site's place under [site]"
        )

    def _check_site(self, site: Origin, geocentric_m: Floats, note: Notes) -> None:
        apart_m = np.linalg.norm(geocentric_m - from_degrees(*np.array(site)), axis=1)
        check_site(site, nearest := origin_below(geocentric_m[[apart_m.argmin()]]), self._source)
        if (distance_km := apart_km(site, nearest)) > NEAR_KM:
            note(
                f"{WARNING}{self._source}: [site] is {distance_km:.0f} km from the nearest "
                "antenna, and zenith angles are measured from the vertical there"
            )

    @staticmethod
    def _choose(sheet: Sheet, frame: str | None) -> tuple[str, list[Column]]:
        if not sheet.columns:
            return frame or "nwu", [by_position(position) for position in (1, 2, 3)]
        for kind, first, second in (
            ("nwu", "north", "west"),
            ("enu", "east", "north"),
            (frame or "nwu", "x", "y"),
            ("degrees", "latitude", "longitude"),
        ):
            if sheet.has(first) and sheet.has(second):
                heights = ("height", "z") if kind == "degrees" else ("z", "height")
                found = [sheet.find(first), sheet.find(second), sheet.find(*heights)]
                if not found[2]:
                    raise sheet.lacks("the height (z, up or altitude)")
                if len({column.unit for column in found[:2] if column}) > 1:
                    raise sheet.fault(f"give {first} and {second} the same unit")
                return kind, [column for column in found if column]
        if sheet.has("x", "y") and sheet.has("north", "east", "west"):
            raise sheet.fault("name both axes for the compass, or neither")
        raise sheet.lacks(
            "the position (north and west or east, x and y, or latitude and longitude)"
        )

    def _raw(self, cells: Cells) -> Floats:
        cells.require_width(self._columns[2].position + 1)
        axes = []
        for column, what in zip(self._columns, ("position", "position", "height"), strict=True):
            if column.meaning in ("latitude", "longitude"):
                axes.append(degrees_of(cells, column, self._signs[column.meaning]))
                limit = 90.0 if column.meaning == "latitude" else 360.0
                cells.require(~(np.abs(axes[-1]) > limit), column, what, f"is over {limit:g}°")
            else:
                axes.append(cells.measures(column, what, LENGTH_UNITS_M, "m"))
                large = np.abs(axes[-1]) > MAX_POSITION_M / 3
                cells.require(~large, column, what, "is too large for a position in metres")
        return np.column_stack(axes)

    def _global(self, raw: Floats) -> Floats:
        if self._kind == "utm":
            raw = utm.from_utm(raw, *self._zone)
        return raw if self._kind == "geocentric" else from_degrees(*raw.T)

    def __call__(self, cells: Cells) -> Floats:
        """An empty cell gives NaN. So does 0 0 0 in global columns, where it can be no antenna."""
        raw = self._raw(cells)
        if self.origin:
            raw[~raw.any(axis=1)] = np.nan
            return in_tangent_frame(self._global(raw), self.origin)
        return raw[:, [1, 0, 2]] * [1.0, -1.0, 1.0] if self._kind == "enu" else raw

    def _check_width(self, position_m: Floats) -> None:
        placed = position_m[np.isfinite(position_m).all(axis=1) & position_m.any(axis=1)]
        if len(placed) >= 3 and 0 < (width_m := np.ptp(placed[:, :2], axis=0).max()) < _MIN_WIDTH_M:
            raise InputError(
                f"{self._source}: the antennas are only {width_m:.2g} m apart. If these are "
                "degrees "
                "or kilometres, say so in a header: latitude, longitude, altitude, or north (km)"
            )
