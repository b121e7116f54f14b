"""One event's traces and their spectra, as recorded and as cleaned."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from wavetag.analysis.plots.figures import BLUE, GREEN, GREY, ORANGE, label, new_figure
from wavetag.events.cleaning import spectra_of
from wavetag.events.traces import squared_envelope
from wavetag.tags.container import Tags
from wavetag_kernels.aliases import Singles

_MOST_UNITS, _SAME_EVENT_NS = 24, 100_000
_COLOURS = GREY, BLUE, ORANGE, GREEN  # of the last channels


class EventTraces:
    """The `watcher` of a reading, which keeps the traces of one event."""

    def __init__(self, event: Tags) -> None:
        self._time_ns = event[0]["first_hit_ns"] or 0
        hits = event.hits
        self._amplitudes = set(hits["amplitude"].tolist()) if "amplitude" in hits else set()
        self.units: dict[int, tuple[Any, Singles, Singles]] = {}

    def __call__(self, pulses: NDArray[Any], recorded: Singles, cleaned: Singles) -> None:
        for row in np.flatnonzero(np.abs(pulses["trigger_ns"] - self._time_ns) < _SAME_EVENT_NS):
            pulse = pulses[row].copy()  # simulated events can share their times
            if pulse["antenna"] not in self.units or pulse["amplitude"] in self._amplitudes:
                self.units[int(pulse["antenna"])] = pulse, recorded[row].copy(), cleaned[row].copy()

    def figure(self, recipe: str) -> Figure:
        """Of the units with the highest peaks."""
        units = sorted(self.units.values(), key=lambda unit: -np.nan_to_num(unit[0]["amplitude"]))
        units = units[:_MOST_UNITS]
        figure = new_figure(13, 0.8 + 1.6 * len(units))
        rows = figure.subplots(len(units), 3, squeeze=False, sharex="col")
        for (before, after, spectrum), (pulse, recorded, cleaned) in zip(rows, units, strict=True):
            count = recorded.shape[1]
            time_ns = (np.arange(count) - pulse["trigger_sample"]) * pulse["period_ns"]
            for axes, channels in ((before, recorded), (after, cleaned)):
                for samples, colour in zip(channels[::-1], _COLOURS[::-1], strict=False):
                    axes.plot(time_ns, samples, color=colour, linewidth=0.6)
            envelope = np.sqrt(squared_envelope(cleaned[None], recipe)[0])
            after.plot(time_ns, envelope, "k", linewidth=0.8)
            after.plot(pulse["after_ns"], pulse["amplitude"], "kv", markersize=6)
            words = f"peak {pulse['amplitude']:,.0f} at {pulse['after_ns']:.1f} ns"
            words = "no pulse" if np.isnan(pulse["after_ns"]) else words
            words += ", clipped" * bool(pulse["clipped"]) + ", lacks an arm" * bool(
                pulse["missing_arms"]
            )
            mhz = np.fft.rfftfreq(count, 1e-3 * pulse["period_ns"])[1:]
            for channels, colour, name in (
                (recorded, GREY, "recorded"),
                (cleaned, BLUE, "cleaned"),
            ):
                level = np.linalg.norm(spectra_of(channels), axis=0)[1:]
                spectrum.semilogy(mhz, level, color=colour, linewidth=0.7, label=name)
            is_last = pulse is units[-1][0]
            label(
                before,
                "after the trigger (ns)" * is_last,
                "",
                f"unit {pulse['antenna']}, as recorded",
            )
            label(after, "after the trigger (ns)" * is_last, "", words)
            label(spectrum, "frequency (MHz)" * is_last, "", "spectrum")
        rows[0, 2].legend(fontsize=8, loc="upper right")
        return figure
