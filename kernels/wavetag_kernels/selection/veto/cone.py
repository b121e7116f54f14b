"""The memory of recent directions behind the veto on repeating sources.

The sphere is cut into rings of nearly square cells. An event stamps its time on every cell within
the radius, and each cell keeps its last few stamps, so a look-up reads one cell. Nothing expires:
a stamp counts when it is close to the asking event's own time. Times may therefore come in any
order, and an absurd one spoils a single stamp.
"""

import math
from typing import Annotated

import numpy as np

from wavetag_kernels.aliases import Floats
from wavetag_kernels.geometry import DEG_PER_RAD, arctan2_deg
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.records import Record, Records

DEPTH = 4  # stamps in a cell, and so the most repeats that a veto can ask for
_CELLS_PER_RADIUS = 5  # blurs the cone's edge by a seventh of its radius
_BANDS = 6  # of equal area, from zenith to nadir: showers crowd into the inclined ones
_PROBES = 200  # cells that sample how busy a band is, to about 1%
_SHORTENING, _SHORTENINGS = 0.25, 6  # of the window on a busy sky: from 5 s down to 1 ms
_STRICTER = 0.25  # of `max_chance`, once one repeat is too few: a steady source meets any rule
_RULE_LIFE_EVENTS = 256  # sampling the sky costs more than a fit, so a rule is reused
_CLOCK_EVENTS = 5  # the clock is their median, so that two absurd times move nothing
_GOLDEN = (math.sqrt(5.0) - 1.0) / 2.0


class ConeState(Record):
    radius_deg: float
    cos_radius: float
    window_ns: float
    max_chance: float
    visible_bands: int
    last_ns: Annotated[Floats, _CLOCK_EVENTS]  # the latest event times, newest first
    clock_ns: float  # their median


class Rule(Record):
    """In force in one band: a veto takes `repeats` stamps within `window_ns`."""

    repeats: int
    window_ns: float
    made_ns: float
    uses_left: int


class Ring(Record):
    start: int  # its first cell
    cells: int
    sin: float  # of its zenith angle
    cos: float


class Cone(Bundle):
    state: Records[ConeState]
    rules: Records[Rule]
    rings: Records[Ring]
    stamps_ns: Floats


def new_cone(radius_deg: float, window_s: float, max_chance: float, whole_sphere: bool) -> Cone:
    count = 2 * math.ceil(90 * _CELLS_PER_RADIUS / radius_deg)
    zenith = (np.arange(count) + 0.5) * math.pi / count
    rings = Ring.array(count)
    rings["sin"], rings["cos"] = np.sin(zenith), np.cos(zenith)
    rings["cells"] = np.rint(2 * count * rings["sin"])
    rings["start"] = np.cumsum(rings["cells"]) - rings["cells"]
    cells = int(rings["cells"].sum())
    state = (states := ConeState.array())[0]
    state.radius_deg, state.cos_radius = radius_deg, math.cos(math.radians(radius_deg))
    state.window_ns, state.max_chance = window_s * 1e9, max_chance
    state.visible_bands = _BANDS if whole_sphere else _BANDS // 2
    state.last_ns[:] = state.clock_ns = -math.inf
    return Cone(states, Rule.array(_BANDS), rings, np.full((cells, DEPTH), math.nan))


@inline
def _repeats(stamps_ns: Floats, cell: int, time_ns: float, window_ns: float) -> int:
    count = 0
    for slot in range(DEPTH):
        count += abs(stamps_ns[cell, slot] - time_ns) <= window_ns
    return count


@kernel
def _rule(state: ConeState, stamps_ns: Floats, band: int, time_ns: float) -> tuple[int, float]:
    """How many repeats, within what time, are too many to be chance.

    On a quiet sky, one within the whole window. The busier the band at large, as a fixed set of
    cells samples it, the more it takes, and then the shorter the window gets.
    """
    window_ns, tolerated = state.window_ns, state.max_chance
    for _ in range(_SHORTENINGS):
        busy = 0
        for probe in range(_PROBES):
            # Golden-ratio steps: even ones could fall in step with the rings, and line up.
            step = probe * _GOLDEN
            cell = int((band + step - int(step)) * len(stamps_ns) / _BANDS)
            busy += _repeats(stamps_ns, cell, time_ns, window_ns) > 0
        chance = busy / _PROBES  # of one repeat or more; the rest follows from Poisson's law
        term = 1.0 - chance
        mean = -math.log(max(term, 1e-9))
        for repeats in range(1, DEPTH + 1):
            if chance <= tolerated:
                return repeats, window_ns
            term *= mean / repeats
            chance -= term
            tolerated = _STRICTER * state.max_chance
        window_ns *= _SHORTENING
    return DEPTH + 1, window_ns  # every direction repeats all the time: a stopped clock


@kernel
def follow_clock(cone: Cone, time_ns: float) -> None:
    """Note an event's time. If the clock has truly stepped back, forget what is now future."""
    state = cone.state[0]
    last = state.last_ns
    for i in range(_CLOCK_EVENTS - 1, 0, -1):
        last[i] = last[i - 1]
    last[0] = time_ns
    median = -math.inf
    for i in range(_CLOCK_EVENTS):
        not_earlier = 0
        for j in range(_CLOCK_EVENTS):
            not_earlier += last[j] >= last[i]
        if not_earlier > _CLOCK_EVENTS // 2:
            median = max(median, last[i])
    if median < state.clock_ns - state.window_ns:
        for cell in range(len(cone.stamps_ns)):
            for slot in range(DEPTH):
                if cone.stamps_ns[cell, slot] > median:
                    cone.stamps_ns[cell, slot] = math.nan
    state.clock_ns = median


@kernel
def count_repeats(
    cone: Cone, zenith_deg: float, azimuth_deg: float, time_ns: float
) -> tuple[int, int]:
    """The earlier events within the cone, and how many it takes to veto this one."""
    state, rings = cone.state[0], len(cone.rings)
    ring = cone.rings[min(int(zenith_deg * rings / 180.0), rings - 1)]
    cell = ring.start + min(int(azimuth_deg * ring.cells / 360.0), ring.cells - 1)
    if _repeats(cone.stamps_ns, cell, time_ns, state.window_ns) == 0:
        return 0, 1
    # The rule is made anew when it is old, or for a close call.
    band = cell * _BANDS // len(cone.stamps_ns)
    rule = cone.rules[band]
    repeats = _repeats(cone.stamps_ns, cell, time_ns, rule.window_ns)
    aged = abs(time_ns - rule.made_ns) > state.window_ns * _SHORTENING
    recent = _repeats(cone.stamps_ns, cell, time_ns, rule.window_ns * _SHORTENING)
    plain = rule.repeats < DEPTH == recent
    if aged or rule.uses_left == 0 or (repeats >= rule.repeats and not plain):
        rule.repeats, rule.window_ns = _rule(state, cone.stamps_ns, band, time_ns)
        rule.made_ns, rule.uses_left = time_ns, _RULE_LIFE_EVENTS
        repeats = _repeats(cone.stamps_ns, cell, time_ns, rule.window_ns)
    rule.uses_left -= 1
    return repeats, rule.repeats


@kernel
def stamp(cone: Cone, zenith_deg: float, azimuth_deg: float, time_ns: float) -> None:
    state, rings, stamps_ns = cone.state[0], len(cone.rings), cone.stamps_ns
    sin, cos = math.sin(zenith_deg / DEG_PER_RAD), math.cos(zenith_deg / DEG_PER_RAD)
    top = max(int((zenith_deg - state.radius_deg) * rings / 180.0 + 0.5), 0)
    bottom = min(int((zenith_deg + state.radius_deg) * rings / 180.0 + 0.5), rings)
    for index in range(top, bottom):
        ring = cone.rings[index]
        # The law of cosines gives the half-width in azimuth, as a ratio that is safe at a pole.
        near, far = state.cos_radius - cos * ring.cos, sin * ring.sin
        half_deg = arctan2_deg(math.sqrt(max(far * far - near * near, 0.0)), near)
        first = int((azimuth_deg - half_deg + 360.0) * ring.cells / 360.0 + 0.5)
        end = int((azimuth_deg + half_deg + 360.0) * ring.cells / 360.0 + 0.5)
        column = first - ring.cells if first >= ring.cells else first
        for _ in range(min(end - first, ring.cells)):
            column = 0 if column >= ring.cells else column
            cell = np.uint64(ring.start + column)
            for slot in range(DEPTH - 1, 0, -1):
                stamps_ns[cell, slot] = stamps_ns[cell, slot - 1]
            stamps_ns[cell, 0] = time_ns
            column += 1


def vetoed_share(cone: Cone) -> float:
    """The share of the visible sky that would be vetoed at the latest event's time."""
    state, cells, vetoed = cone.state[0], len(cone.stamps_ns), 0
    for band in range(state.visible_bands):
        repeats, window_ns = _rule(state, cone.stamps_ns, band, state.last_ns[0])
        for cell in range(band * cells // _BANDS, (band + 1) * cells // _BANDS):
            vetoed += _repeats(cone.stamps_ns, cell, state.last_ns[0], window_ns) >= repeats
    return float(vetoed * _BANDS / (cells * state.visible_bands))
