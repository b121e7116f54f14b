"""`simulate`: from a table of showers to their events."""

from typing import Any

import numpy as np

from wavetag.errors import InputError, Notebook
from wavetag.events.blocks import Block, HitRows, Times
from wavetag.offline.api import Events, Settings, config_of
from wavetag.readers.source import Reading, Source
from wavetag.simulation.showers import (
    USUAL_THRESHOLD_UV_M,
    Primaries,
    ShowerModel,
    draw_depths,
    thresholds_of,
    unit_vectors,
)
from wavetag.site.layout import hexagonal_array

_NEEDED = "energy_eev", "zenith_deg", "azimuth_deg", "core_north_m", "core_west_m"
_OPTIONAL = {"event": np.int64, "t0_ns": np.int64, "depth_g_cm2": float}
_RANGES = {"energy_eev": (1e-6, 1e5), "zenith_deg": (0, 90), "depth_g_cm2": (0, 2000)}


def _columns_of(showers: Any) -> dict[str, Any]:
    names = getattr(getattr(showers, "dtype", None), "names", None)
    for way in ("column_names", "columns", "keys"):
        if names is None and hasattr(showers, way):
            names = found() if callable(found := getattr(showers, way)) else found
    names = [] if names is None else list(names)
    if missing := [name for name in _NEEDED if name not in names]:
        raise InputError(f"the table of showers lacks {', '.join(missing)}")
    kinds = dict.fromkeys(_NEEDED, float) | {n: k for n, k in _OPTIONAL.items() if n in names}
    try:
        columns = np.broadcast_arrays(
            *(np.atleast_1d(np.asarray(showers[n], k)) for n, k in kinds.items())
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"the showers' columns must be numbers of one length: {error}") from None
    for name, column in zip(kinds, columns, strict=True):
        low, high = _RANGES.get(name, (-np.inf, np.inf))
        if len(bad := np.flatnonzero(~(np.isfinite(column) & (column >= low) & (column <= high)))):
            raise InputError(f"shower {bad[0]} has the {name} {column[bad[0]]}, which cannot be")
    return dict(zip(kinds, columns, strict=True))


def simulate(showers: Any, layout: Any = None, config: Settings = None, seed: int = 1) -> Events:
    """The hits of showers of given energies, directions and cores.

    An antenna triggers at `array.threshold_uv_m`, or at its own in the layout. Its times have the
    layout's offsets and timing errors. The model is tested from 65° to 88°, and is poor below 60°.

    Parameters:
        showers: A table with `energy_eev` (the primary's), `zenith_deg`, `azimuth_deg`,
            `core_north_m` and `core_west_m`. It may have `event`, `t0_ns` and `depth_g_cm2`.
        layout: The antennas, as for `select`.
        config: The settings, as for `select`. The magnetic field and the altitude matter.
        seed: The same seed gives the same hits.

    Returns:
        An `Events` with an event for each shower, even one that triggers no antenna. Its amplitudes
        are in µV/m.

    Examples:
        >>> import wavetag
        >>> shower = {"energy_eev": 1, "zenith_deg": 80, "azimuth_deg": 30}
        >>> events = wavetag.simulate(shower | {"core_north_m": 0, "core_west_m": 0})
        >>> round(wavetag.select(events)[0].zenith_deg)
        80
    """
    settings, note, given = config_of(config), Notebook(), _columns_of(showers)
    array = Reading.of(settings, layout).read_layout(note) or hexagonal_array()
    if np.isnan(thresholds_of(array, settings)).any():
        note(f"array.threshold_uv_m is not set, so it is taken to be {USUAL_THRESHOLD_UV_M:g}")
    rng, count, parts = np.random.default_rng(seed), len(given["energy_eev"]), []
    event, t0_ns = (
        given.get("event", np.arange(count)),
        given.get("t0_ns", np.zeros(count, np.int64)),
    )
    toward = unit_vectors(given["zenith_deg"], given["azimuth_deg"])
    depth = given.get("depth_g_cm2", draw_depths(rng, given["energy_eev"]))
    epochs = array.moves_ns().searchsorted(t0_ns, "right")
    for epoch in np.unique(epochs) if count else [0]:
        own = np.flatnonzero(epochs == epoch)
        then = array.at(int(t0_ns[own[0]])) if count else array
        model = ShowerModel(then, settings)
        core_m = np.c_[
            given["core_north_m"][own],
            given["core_west_m"][own],
            np.full(len(own), model.centre_m[2]),
        ]
        hits = model.hits(rng, Primaries(given["energy_eev"][own], toward[own], core_m, depth[own]))
        parts.append(
            (own[hits.shower], then.ids[model.rows[hits.row]], hits.time_ns, hits.amplitude)
        )
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = columns[0].argsort(kind="stable")
    shower, antenna, time_ns, amplitude = (column[order] for column in columns)
    rows, table = array.rows_at(antenna, t0_ns[shower]), array.rows()
    sigma_ns = np.nan_to_num(table["sigma_ns"], nan=settings.fit.sigma_ns)[rows]
    times = Times.of(t0_ns[shower], rng.normal(time_ns + table["offset_ns"][rows], sigma_ns))
    found = HitRows(
        np.arange(len(rows)),
        event[shower],
        *times,
        antenna,
        amplitude=amplitude * table["gain"][rows],
    )
    block = Block(event.copy(), shower.searchsorted(np.arange(count + 1)), found)
    truth_deg = np.c_[given["zenith_deg"], given["azimuth_deg"]].tolist()
    return Events(
        Source("the simulation", [block], layout=array, amplitude_unit="uV/m", truth_deg=truth_deg),
        note,
    )
