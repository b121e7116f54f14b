"""Draws the pictures of the concepts: `python -m manual.pictures`."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.patches import Arc, Circle, Ellipse

import wavetag
from wavetag.analysis.plots.figures import BLUE, GREEN, GREY, ORANGE, label, new_figure
from wavetag.events.cleaning import clean
from wavetag.events.traces import squared_envelope
from wavetag.simulation import physics
from wavetag.simulation.dirt import Dirt
from wavetag.simulation.events import Simulator
from wavetag.simulation.showers import ShowerModel
from wavetag.site.layout import hexagonal_array
from wavetag.site.settings import Config

IMAGES = Path(__file__).resolve().parents[1] / "docs/images"


def _sketch(axes, title, x, y):
    axes.set(xlim=x, ylim=y, aspect="equal")
    axes.set_title(title, loc="left", fontsize=11)
    axes.axis("off")


def _arrow(axes, start, end, colour="black"):
    axes.annotate(
        "",
        end,
        start,
        arrowprops={"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0},
    )


def flow():
    figure = new_figure(10, 1.7)
    _sketch(axes := figure.subplots(), "", (-0.5, 5.5), (-0.5, 0.42))
    steps = (
        ("Antennas", "times and\namplitudes"),
        ("Event builder", "only if the DAQ\nsends single hits"),
        ("Fit", "direction, error\nand distance"),
        ("Cuts and veto", "accept\nor reject"),
        ("Score", "a lone shower,\nor background?"),
        ("Candidates", "ranked in\nhindsight"),
    )
    for x, (name, text) in enumerate(steps):
        colour = GREY if x == 0 else GREEN if x == 5 else BLUE
        box = {"boxstyle": "round,pad=0.5", "facecolor": colour, "linewidth": 0}
        axes.text(x, 0, name, ha="center", va="center", color="white", weight="bold", bbox=box)
        axes.text(x, -0.2, text, ha="center", va="top", fontsize=9)
        if x:
            _arrow(axes, (x - 0.57, 0), (x - 0.43, 0))
    axes.plot([1.7, 1.7, 4.3, 4.3], [0.17, 0.23, 0.23, 0.17], color=GREY)
    axes.text(3, 0.27, "one tag for each event, in microseconds", ha="center", fontsize=9)
    return figure


def frame():
    above, side = (figure := new_figure(9, 3.6)).subplots(1, 2)
    for axes, title, names, angle, (first, last), word in (
        (above, "From above", ("x, north", "y, west"), 140, (90, 140), "azimuth"),
        (side, "From the side", ("z, up", "the horizon"), 160, (90, 160), "zenith angle"),
    ):
        _sketch(axes, title, (-1.7, 0.6), (-0.2, 1.25))
        for end, name in zip(((0, 1), (-1.2, 0)), names, strict=True):
            _arrow(axes, (0, 0), end)
            axes.text(end[0], end[1] + (0.05 if end[1] else -0.12), name, ha="center")
        source = 1.2 * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
        _arrow(axes, source, (0, 0), ORANGE)
        axes.text(
            *(source + np.array([0, 0.05])), "the wave comes\nfrom here", color=ORANGE, ha="center"
        )
        axes.add_patch(Arc((0, 0), 1, 1, theta1=first, theta2=last, color=BLUE, linewidth=2))
        axes.text(-0.04, 0.56, word, color=BLUE, ha="right")
    return figure


def front():
    side, above = (figure := new_figure(10, 3.6)).subplots(1, 2)
    _sketch(side, "From the side", (-11, 5), (-1.6, 6.5))
    side.plot([-11, 5], [0, 0], color=GREY)
    side.plot(np.arange(-3, 4.5), np.full(8, 0.15), "^", color="black")
    side.plot([-9, 0], [4.5, 0], "--", color=ORANGE)
    side.plot(-9, 4.5, "*", color=ORANGE, markersize=16)
    for radius in (4, 6.5, 9):
        side.add_patch(
            Arc(
                (-9, 4.5),
                2 * radius,
                2 * radius,
                theta1=-30 - 9 * (radius < 9),
                theta2=-12,
                color=BLUE,
                linewidth=2,
            )
        )
    for x, y, text, colour in (
        (-9, 5.2, "point of emission", ORANGE),
        (-7.7, 2.9, "axis", ORANGE),
        (0.2, 3.2, "the front, at three times", BLUE),
        (0.5, -0.9, "antennas", "black"),
    ):
        side.text(x, y, text, color=colour, ha="center")
    _sketch(above, "From above", (-8, 8), (-4.3, 3.8))
    x, y = (grid.ravel() for grid in np.meshgrid(np.arange(-7, 8), np.arange(-3, 4)))
    ring = np.hypot(x / 4.2, y / 1.5)
    size, lit = 130 * np.exp(-(((ring - 1) / 0.55) ** 2)) + 10, ring < 1.5
    above.scatter(x[~lit], y[~lit], 6, GREY)
    above.scatter(x[lit], y[lit], size[lit], x[lit], cmap="viridis")
    above.add_patch(Ellipse((0, 0), 8.4, 3, fill=False, color=ORANGE, linestyle="--"))
    above.text(
        0,
        -4.1,
        "Colour is time, size is amplitude, and the dashes are the ring.",
        ha="center",
        fontsize=9,
    )
    return figure


def errors():
    side, sky = (figure := new_figure(10, 3.6)).subplots(1, 2, width_ratios=(3, 2))
    _sketch(side, "The fit points from the hits' centre", (-11, 6), (-1.8, 6))
    side.plot([-11, 6], [0, 0], color=GREY)
    side.plot(np.arange(-1, 5.5), np.full(7, 0.15), "^", color="black")
    side.plot([-9, -1.5], [4.5, 0], "--", color=ORANGE, label="the shower's axis")
    side.plot([-9, 2], [4.5, 0], color=BLUE, label="the plane fit")
    side.plot(-9, 4.5, "*", color=ORANGE, markersize=16)
    side.text(-1.5, -0.9, "core", color=ORANGE, ha="center")
    side.text(2, -0.9, "the hits' centre", color=BLUE, ha="center")
    side.legend(frameon=False)
    _sketch(sky, "On the sky", (-2.4, 2.4), (-2.1, 2.1))
    sky.add_patch(Circle((0, 0), 0.6, color=BLUE, alpha=0.25))
    sky.add_patch(Circle((0, 0), 1.7, fill=False, color=GREEN, linewidth=2))
    sky.plot(0, 0, "+", color=BLUE)
    sky.plot(0.9, 0.8, "*", color=ORANGE, markersize=14)
    sky.text(0, -1.0, "sigma_psi_deg", color=BLUE, ha="center")
    sky.text(0, -2.05, "error_deg", color=GREEN, ha="center")
    sky.text(0.65, 0.85, "true axis", color=ORANGE, ha="right")
    return figure


def search():
    layout, rng = hexagonal_array(), np.random.default_rng(4)
    axis, source_m, lit = next(ShowerModel(layout, Config()).seen(rng, 80.0, 16))
    rows = lit.row
    time_ns = physics.spherical_times_ns(layout.position_m[rows], source_m, None)
    hits = Dirt(1000.0, 0.15).added_to(rng, len(layout), rows, rng.normal(time_ns, 10.0))
    table = {"event": 0 * hits.rows, "antenna": layout.ids[hits.rows], "time_ns": hits.time_ns}
    used = wavetag.select(table, layout=layout).hits.used
    km = layout.position_m[hits.rows] / 1000
    above, side = (figure := new_figure(10, 4.2)).subplots(1, 2)
    above.plot(-layout.position_m[:, 1] / 1000, layout.position_m[:, 0] / 1000, "+", color="0.85")
    along_km, time_us = -km @ axis, hits.time_ns / 1000
    along_km, time_us = along_km - along_km[used].mean(), time_us - time_us[used].mean()
    is_second = ~used & (np.abs(time_us - along_km / 0.3) < 2.5) & np.isin(hits.rows, rows)
    for chosen, style in (
        (used, {"marker": "o", "color": BLUE, "label": "the front that the search finds"}),
        (is_second, {"marker": "^", "color": GREEN, "label": "second pulses"}),
        (~used & ~is_second, {"marker": "x", "color": ORANGE, "label": "random hits"}),
    ):
        above.plot(-km[chosen, 1], km[chosen, 0], linestyle="", **style)
        side.plot(along_km[chosen], time_us[chosen], linestyle="", **style)
    side.axline((0, 0), slope=1 / 0.3, color=GREY, linewidth=1, zorder=0)
    above.set_aspect("equal", adjustable="datalim")
    label(above, "east (km)", "north (km)", "One event, from above")
    label(side, "distance along the wave (km)", "time (µs)", "The line is the speed of light")
    figure.legend(*side.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _sky(hard, rate_hz, share, count):
    layout = hexagonal_array()
    events = list(itertools.islice(Simulator(layout, 2, share, hard=hard).events(rate_hz), count))
    hits = {
        "event": np.repeat(np.arange(count), [len(event.antenna) for event in events]),
        "antenna": np.concatenate([event.antenna for event in events]),
        "time_ns": np.concatenate([event.t0_ns + event.time_ns.astype(int) for event in events]),
    }
    tags = wavetag.select(hits, layout=layout)
    return tags, np.array([event.kind == "shower" for event in events])[tags.event]


def veto():
    tags, is_shower = _sky(False, 6.0, 0.03, 360)
    axes = (figure := new_figure(9, 3.8)).subplots()
    seconds, is_vetoed = (tags.first_hit_ns - tags.first_hit_ns[0]) / 1e9, tags.source.filled(0) > 0
    for rows, name, style in (
        (is_vetoed, "vetoed", {"color": GREY, "marker": "."}),
        (~is_vetoed & ~is_shower, "background that is not known yet", {"color": ORANGE}),
        (~is_vetoed & is_shower, "showers", {"color": BLUE, "marker": "*", "s": 90}),
    ):
        axes.scatter(seconds[rows], tags.azimuth_deg[rows], label=name, **style)
    label(axes, "seconds since the start", "azimuth in degrees", "A simulated minute")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def score():
    tags, is_shower = _sky(True, 30.0, 0.004, 40_000)
    ranked, axes = wavetag.rank(tags), (figure := new_figure(8, 3.6)).subplots()
    is_shower = np.isin(ranked.event, tags.event[is_shower])
    for rows, name, colour in ((~is_shower, "background", ORANGE), (is_shower, "showers", BLUE)):
        axes.hist(
            ranked.score[rows],
            np.arange(-25, 9),
            histtype="step",
            linewidth=2,
            label=name,
            color=colour,
        )
    label(
        axes,
        "score in hindsight",
        "accepted events",
        "A simulated sky with power lines, aircraft and a storm",
    )
    axes.legend(frameon=False)
    return figure


def traces():
    """A pulse in noise, with an offset, two carriers and a spike at the edge."""
    rng, time_ns = np.random.default_rng(2), 2.0 * np.arange(1024)
    pulse = np.exp(-0.5 * ((time_ns - 900) / 10) ** 2) * np.cos(0.5 * time_ns)
    recorded = np.outer([160, 110, 50], pulse) + rng.normal(0, 12, (3, 1024)) + [[90], [-60], [20]]
    for mhz, height in ((119, 90), (137, 50)):
        recorded += height * np.cos(2e-3 * np.pi * mhz * time_ns + rng.uniform(0, 7, (3, 1)))
    recorded[0, 0] = 600
    cleaned = clean(recorded[None].astype(np.float32), True).samples
    before, spectrum, after = (figure := new_figure(12, 3.2)).subplots(1, 3)
    for samples, axes, name, colour in (
        (recorded, before, "As recorded", GREY),
        (cleaned[0], after, "Cleaned", BLUE),
    ):
        axes.plot(time_ns, samples[0], color=colour, linewidth=0.6)
        level = np.linalg.norm(np.fft.rfft(samples, norm="ortho"), axis=0)
        spectrum.semilogy(np.fft.rfftfreq(1024, 2e-3)[1:], level[1:], color=colour, linewidth=0.7)
        label(axes, "time (ns)", "counts", f"{name}: the first arm")
    envelope = np.sqrt(squared_envelope(cleaned, "vector")[0])
    after.plot(time_ns, envelope, "k", linewidth=0.7, label="envelope of all arms")
    after.plot(time_ns[envelope.argmax()], envelope.max(), "v", color=ORANGE, label="the hit")
    after.legend(frameon=False, fontsize=8)
    label(spectrum, "frequency (MHz)", "", "Its spectrum, before and after")
    return figure


if __name__ == "__main__":
    for draw in (flow, frame, front, errors, search, veto, score, traces):
        draw().savefig(IMAGES / f"{draw.__name__}.png")
