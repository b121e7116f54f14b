import shutil

import awkward
import numpy as np
import pandas
import pytest
import uproot

import wavetag
from public_data import data_file
from reference import plane_times, propagation
from rig import run
from wavetag.site.layout import hexagonal_array

DAT = "gp80-daq/GP80_20261220_035641_RUN1_CD_synthetic-CD-10000-1.dat"
RUN = "grand-root/sim_Xiaodushan_20221026_000000_RUN1_CD_{}_0000"
pytestmark = pytest.mark.filterwarnings("ignore::wavetag.InputWarning")


def expected(name):
    return pandas.read_csv(data_file(f"grand-root/expected_{name}.csv"))


@pytest.mark.parametrize("times", ["trigger", "grand", "vector"])
def test_each_root_sample_gives_the_expected_hits(times):
    how = {"times": "trigger"} if times == "trigger" else {"recipe": times, "threshold": 0}
    how["clean"] = times != "vector"  # GRAND's recipe needs no such word
    for file, want in expected("hits").groupby("file"):
        ours = wavetag.read_events(data_file(f"grand-root/{file}"), **how).to_pandas()
        if times != "trigger":
            want = want[want[f"{times}_amplitude"] > 0]
        both = want.merge(ours, left_on=["event", "du_id"], right_on=["event", "antenna"])
        assert len(both) == len(want) > 0
        assert both[["north_m", "west_m"]].values == pytest.approx(
            both[["x_m", "y_m"]].values, abs=0.01
        )
        want_ns = both.trigger_ns - both.trigger_ns.min()
        if times != "trigger":
            want_ns = want_ns + (both[f"{times}_sample"] - both.trigger_position) * both.dt_ns
            assert both.amplitude.values == pytest.approx(
                both[f"{times}_amplitude"].values, rel=1e-3, abs=0.01
            )
        spread_ns = (
            (both.time_ns + (both.get("t0_ns", 0) - both.trigger_ns.min()) - want_ns)
            .groupby(both.event)
            .agg(np.ptp)
        )
        assert spread_ns.max() < 0.01


@pytest.mark.parametrize("noise", ["ZHAireS", "ADCNoise"])
def test_the_large_shower_is_found_in_the_adc_traces_and_noise_makes_none(noise):
    events = wavetag.read_events(data_file(RUN.format(noise) + "/adc_1618-13790_L1_0000.root"))
    tags = {tag["event"]: tag for tag in wavetag.select(events)}
    truth = expected("fits").query("event == 13790").iloc[0]
    cosine = propagation(truth.true_zenith_deg, truth.true_azimuth_deg) @ propagation(
        tags[13790]["zenith_deg"], tags[13790]["azimuth_deg"]
    )
    assert np.degrees(np.arccos(cosine)) < 0.5
    assert (tags[13790]["accept"], tags[1618]["accept"]) == (True, False)
    assert tags[13790]["axis_zenith_deg"] == pytest.approx(truth.true_zenith_deg, abs=0.3)


def test_a_folder_needs_no_flag():
    assert "13790" in run("reconstruct", data_file(RUN.format("ADCNoise"))).stdout


@pytest.mark.parametrize(
    ("name", "status", "message"),
    [
        ("gr_Coreas_Run_6100.root", 2, "malformed"),
        (
            "sim_Dunhuang_20170401_000000_RUN1_CD_CoREAS-NJ_0000/efield_4100-4100_L0_0000.root",
            0,
            "wrong sign",
        ),
        ("noise_traces_gp13_2024_01_night_datafiles_185-190_merged.root", 0, "periodic triggers"),
    ],
)
def test_odd_samples_get_a_message(name, status, message):
    assert message in run("reconstruct", data_file(f"grand-root/{name}"), status=status).stderr


def test_a_file_without_its_run_says_so(tmp_path):
    shutil.copy(data_file(RUN.format("ADCNoise") + "/adc_1618-13790_L1_0000.root"), tmp_path)
    assert "no run file" in run("reconstruct", tmp_path, status=2).stderr


def test_the_dat_files_first_event_and_a_cut_last_record(tmp_path):
    layout = data_file("gp80-candidates/layout_true_north.csv")
    whole = wavetag.read_events(data_file(DAT), layout, times="trigger")
    tag = wavetag.select(whole)[0]
    assert (tag["zenith_deg"], tag["azimuth_deg"]) == pytest.approx((74.961, 120.013), abs=0.001)
    (tmp_path / "cut.dat").write_bytes(data_file(DAT).read_bytes()[:-100])
    cut = wavetag.read_events(tmp_path / "cut.dat", layout, times="trigger")
    assert (len(cut), len(cut["event"])) == (len(whole), len(whole["event"]) - 1)
    assert any("cut short" in note for note in cut.notes)


def test_a_real_run_whose_first_entry_is_empty_is_no_simulation(tmp_path):
    layout = hexagonal_array()
    time_ns = 10**6 + plane_times(layout.position_m[:8], 70, 40).round().astype(int)
    hits = {"du_id": np.arange(8), "du_seconds": np.full(8, 10**9), "du_nanoseconds": time_ns}
    hits["adc_sampling_frequency"] = np.full(8, 500)
    numbers = {"run_number": np.array([1, 1]), "event_number": np.array([1, 2])}
    with uproot.recreate(tmp_path / "run.root") as file:
        file.mktree("tadc", dict.fromkeys(numbers, "int64") | dict.fromkeys(hits, "var * int64"))
        file["tadc"].extend(numbers | {k: awkward.unflatten(v, [0, 8]) for k, v in hits.items()})
    tag = wavetag.select(wavetag.read_events(tmp_path / "run.root", layout, times="trigger"))[-1]
    assert (tag["zenith_deg"], tag["azimuth_deg"]) == pytest.approx((70, 40), abs=0.05)
    assert uproot.compression._DecompressZLIB.library == "zlib"  # the user's uproot is untouched


def test_cleaning_keeps_the_clear_pulses_of_the_root_samples():
    for file in expected("hits").file.unique():
        raw, ours = (
            wavetag.read_events(data_file(f"grand-root/{file}"), clean=clean).to_pandas()
            for clean in (False, True)
        )
        both = raw.merge(ours, on=["event", "antenna"], suffixes=("_raw", ""))
        assert len(both) >= 0.97 * len(raw), file
        assert np.median(both.amplitude / both.amplitude_raw) == pytest.approx(1, abs=0.04), file
        assert not {"clipped", "missing_arms"} & {*ours}, file
