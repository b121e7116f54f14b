"""`wavetag.simulate`, against simulations that nobody here wrote."""

import numpy as np
import pandas as pd
import pytest

import wavetag
from outside_showers import FIELD, coreas_triggers, zhaires_overlaps
from wavetag.errors import InputError
from wavetag.site.layout import hexagonal_array

SETTINGS = {"site": FIELD, "array": {"threshold_uv_m": 110}, "energy": {"amplitude_unit": "uV/m"}}
SHOWER = {
    "energy_eev": 1,
    "zenith_deg": 78,
    "azimuth_deg": 30,
    "core_north_m": 900,
    "core_west_m": -400,
}


def test_it_lights_the_antennas_that_zhaires_does():
    zenith_deg, overlaps = zhaires_overlaps()
    print(pd.Series(overlaps).groupby(np.digitize(zenith_deg, [75, 80, 84])).median().tolist())
    assert np.median(overlaps) >= 0.88


def test_it_triggers_on_the_showers_that_coreas_does_at_each_zenith_angle():
    showers = coreas_triggers(180)
    counts = showers[["ours", "triggered"]]
    rates, bins = (
        counts.mul(showers.weight, axis=0),
        np.digitize(showers.zenith_deg, [70, 75, 80, 85]),
    )
    by_count, by_rate = (
        each.groupby(bins).sum().eval("ours / triggered") for each in (counts, rates)
    )
    agreement, ratio = (
        np.mean(counts.ours == counts.triggered),
        rates.ours.sum() / rates.triggered.sum(),
    )
    print(agreement, ratio, by_count.round(2).tolist(), by_rate.round(2).tolist())
    assert agreement >= 0.885
    assert 0.8 <= ratio <= 1.2
    assert by_count.between(0.9, 1.1).all()


def test_the_tags_give_back_the_energy_and_the_core():
    showers = SHOWER | {"azimuth_deg": np.linspace(0, 360, 60)}
    tags = wavetag.select(wavetag.simulate(showers, config=SETTINGS), SETTINGS)
    assert np.nanmedian(tags.energy_eev) == pytest.approx(0.87, rel=0.08)
    assert np.median(np.hypot(tags.core_north_m - 900, tags.core_west_m + 400)) < 300


def test_a_layouts_own_thresholds_and_masks_hold():
    frame = hexagonal_array().to_pandas().assign(threshold_uv_m=np.nan)
    lit = wavetag.simulate(SHOWER, frame, SETTINGS).to_pandas().antenna
    frame.loc[lit[0], "threshold_uv_m"], frame.loc[lit[1], "masked"] = 1e6, True
    assert not {*wavetag.simulate(SHOWER, frame, SETTINGS).to_pandas().antenna} & {*lit[:2]}


@pytest.mark.parametrize(
    ("showers", "cause"),
    [
        ({"energy_eev": [1]}, "lacks zenith_deg"),
        (SHOWER | {"energy_eev": [1, 1e18]}, "shower 1 has the energy_eev"),
        (SHOWER | {"zenith_deg": 100}, "zenith_deg 100"),
        (SHOWER | {"zenith_deg": [70, 80], "azimuth_deg": [1, 2, 3]}, "of one length"),
    ],
)
def test_a_table_that_cannot_be_is_refused_with_its_cause(showers, cause):
    with pytest.raises(InputError, match=cause):
        wavetag.simulate(showers, config=SETTINGS)
