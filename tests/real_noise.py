"""Pulses in the real noise of GP13."""

import tempfile
from pathlib import Path

import numpy as np
import uproot

import public_data
import wavetag
from dat_files import HEADER, record
from reference import EPOCH_NS
from wavetag.site.layout import hexagonal_array

FILE = "grand-root/noise_traces_gp13_2024_01_night_datafiles_185-190_merged.root"


def noise_traces():
    with uproot.open(public_data.data_file(FILE)) as file:
        return np.array(file["tadc"]["trace_ch"].array().tolist())[:, 0]


def packet(count, sample, heights, mhz=500, phase=0.0):
    """A wave packet at 80 MHz, whose envelope peaks at this sample with these heights."""
    time_ns = (np.arange(count) - sample) * 1000 / mhz
    return np.outer(heights, np.exp(-0.5 * (time_ns / 8) ** 2) * np.cos(0.5 * time_ns + phase))


def hits_in(traces, mhz=500, **how):
    """Of a file with an event for each trace, by its number."""
    traces = [np.r_[np.zeros((4 - len(each), len(each[0]))), each] for each in traces]
    counts = [np.clip(np.rint(each), -8192, 8191).astype(int) for each in traces]
    with tempfile.TemporaryDirectory() as folder:
        parts = [record(1, i, EPOCH_NS + i * 10**6, each, mhz=mhz) for i, each in enumerate(counts)]
        (path := Path(folder, "a.dat")).write_bytes(HEADER + b"".join(parts))
        hits = wavetag.read_events(path, hexagonal_array(), **how).to_pandas().set_index("event")
    return hits.assign(after_ns=hits.get("t0_ns", 0) - EPOCH_NS - hits.index * 10**6 + hits.time_ns)


def found_and_error(rng, height, repeats, clean):
    """The share that is found within 20 ns, and the rms of those in ns."""
    noise = np.tile(noise_traces(), (repeats, 1, 1))
    samples, angles = rng.uniform([200, 0], [1800, 7], (len(noise), 2)).T
    fields = height * np.c_[0.92 * np.cos(angles), 0.92 * np.sin(angles), 0.39 + 0 * angles]
    pulses = [
        packet(2048, *own, phase=rng.uniform(0, 7)) for own in zip(samples, fields, strict=True)
    ]
    hits = hits_in(noise + pulses, clean=clean)
    miss_ns = hits.after_ns - 2 * samples[hits.index]
    miss_ns = miss_ns[miss_ns.abs() < 20]
    return len(miss_ns) / len(noise), np.sqrt(np.mean(miss_ns**2))


if __name__ == "__main__":  # the curve of the validation page
    from wavetag.analysis.plots.figures import BLUE, GREY, label, new_figure

    heights = [80, 100, 120, 150, 200, 300, 600]
    left, right = (figure := new_figure(9, 3.2)).subplots(1, 2)
    for clean, name, colour in ((False, "as recorded", GREY), (True, "cleaned", BLUE)):
        each = [found_and_error(np.random.default_rng(h), h, 10, clean) for h in heights]
        print(name, np.round(each, 2).tolist())
        left.semilogx(heights, [100 * share for share, _ in each], "o-", color=colour, label=name)
        right.semilogx(
            heights, [ns if share > 0.1 else np.nan for share, ns in each], "o-", color=colour
        )
    for axes, what in ((left, "found (%)"), (right, "timing error (ns)")):
        axes.set_xticks(heights, map(str, heights))
        axes.minorticks_off()
        label(axes, "the pulse's height (counts)", what)
    left.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/images/real_noise.png")
