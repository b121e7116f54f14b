"""`simulate` against the showers of ZHAireS and of CoREAS."""

import numpy as np
import pandas as pd

import wavetag
from public_data import data_file

FIELD = {"magnetic_field_ut": [27.3, 0.0, -49.4]}  # at GRAND's site, along magnetic north


def zhaires_overlaps():
    """For each shower: its zenith angle, and the antennas that both light over those that either
    does."""
    truth = np.loadtxt(data_file("dc2-showers/input_simus.txt"))
    ids = np.loadtxt(data_file("dc2-showers/Rec_coinctable.txt"))[:, 1]
    places_m = np.loadtxt(data_file("dc2-showers/coord_antennas.txt"))[:, 1:4]
    places_m, antenna = np.unique(places_m, axis=0, return_inverse=True)
    theirs = np.split(antenna.ravel(), np.flatnonzero(np.diff(ids)) + 1)
    names = "zenith_deg", "azimuth_deg", "energy_eev", "depth_g_cm2", "core_north_m", "core_west_m"
    showers = dict(zip(names, truth[:, [1, 2, 3, 7, 11, 12]].T, strict=True))
    layout = wavetag.Layout.of(range(len(places_m)), places_m)
    events = wavetag.simulate(showers, layout, {"site": FIELD, "array": {"threshold_uv_m": 110}})
    pairs = [({*ours["antenna"]}, {*lit}) for ours, lit in zip(events, theirs, strict=True)]
    return truth[:, 1], np.array([len(a & b) / len(a | b) for a, b in pairs])


def coreas_triggers(threshold_uv_m):
    """Below 3 EeV, with `ours` beside their `triggered`, and the weight of a real flux."""
    showers = pd.read_csv(data_file("gp300-trigger/showers.csv")).query("energy_eev < 3")
    config = {"site": FIELD | {"altitude_m": 1142}, "array": {"threshold_uv_m": threshold_uv_m}}
    events = wavetag.simulate(showers, data_file("gp300-trigger/layout.csv"), config)
    weight = showers.energy_eev**-2.2 * np.sin(np.radians(2 * showers.zenith_deg))
    return showers.assign(ours=np.diff(events.offsets) >= 4, weight=weight)
