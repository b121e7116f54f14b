"""The compiled path for tables: columns -> event, and on as in `stages`, without the bytes."""

import math
from typing import NamedTuple

from wavetag.trigger.stages import judge, place_hits
from wavetag.trigger.state import Settings, State
from wavetag.wire.decoded import Hit
from wavetag.wire.tag import TagRecord
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.geometry import dot, tangent_frame
from wavetag_kernels.native.compiler import inline, kernel, variable
from wavetag_kernels.native.lanes import WIDTH, lane
from wavetag_kernels.native.memory import assign
from wavetag_kernels.native.stopwatch import read_ns
from wavetag_kernels.native.sweeps import sweep
from wavetag_kernels.plane.fit import PlaneFit, propagation
from wavetag_kernels.plane.moments import centred, weigh
from wavetag_kernels.plane.residuals import behind_front_ns, residuals
from wavetag_kernels.plane.shared import fit_plane
from wavetag_kernels.plane.table import VARIANCE
from wavetag_kernels.records import Int8, Record, Records

UNUSABLE, USED, DROPPED = range(3)


class HitResult(Record):
    residual_ns: float  # behind the plane
    front_residual_ns: float  # behind the curved front
    fate: Int8


class Columns(NamedTuple):
    """Event i is rows `offsets[i]:offsets[i + 1]`. An optional column that is absent is empty."""

    event: Integers
    offsets: Integers
    whole_ns: Integers
    rest_ns: Floats
    antenna: Integers
    position_m: Floats
    sigma_ns: Floats
    amplitude: Floats


@inline
def _load(columns: Columns, start: int, count: int, hits: Records[Hit]) -> None:
    for i in range(count):
        hit, row = hits[i], max(start, 0) + i  # provably not negative: no wrap-around
        hit.whole_ns, hit.rest_ns = columns.whole_ns[row], columns.rest_ns[row]
        hit.id = columns.antenna[row] if len(columns.antenna) else i
        hit.sigma_ns = columns.sigma_ns[row] if len(columns.sigma_ns) else math.nan
        hit.amplitude = columns.amplitude[row] if len(columns.amplitude) else math.nan
        if len(columns.position_m):
            place = columns.position_m[row]
            hit.x_m, hit.y_m, hit.z_m = place[0], place[1], place[2]


@kernel
def _report(table: Floats, fit: PlaneFit, ns_per_m: float, results: Records[HitResult]) -> None:
    """For each of the table's rows."""
    n, frame = len(results), tangent_frame(propagation(fit))
    centre = weigh(table, n, 0.0)
    front = residuals(table, n, centre, frame, ns_per_m)
    for start in sweep(table, n):
        p, time_ns, _ = centred(table, (start, n), centre)
        behind_plane_ns = time_ns - ns_per_m * dot(p, frame.k)
        behind_ns = behind_front_ns(table, (start, n), centre, frame, front, ns_per_m)
        for i in range(start, min(start + WIDTH, n)):
            result = results[i]
            result.residual_ns = lane(behind_plane_ns, i - start)
            result.front_residual_ns = lane(behind_ns, i - start)
            result.fate = DROPPED if math.isinf(table[i, VARIANCE]) else USED


@inline
def _restore_order(
    hits: Records[Hit], sifted: Records[HitResult], results: Records[HitResult]
) -> None:
    """The table holds only the usable hits. Put each one's result where the hit came."""
    for i in range(len(results)):
        result = results[i]
        result.residual_ns, result.front_residual_ns, result.fate = math.nan, math.nan, UNUSABLE
    for i in range(len(sifted)):
        assign(results[hits[i].index], sifted[i])


def report_latest(table: Floats, settings: Records[Settings], results: Records[HitResult]) -> None:
    options = settings[0].options
    _report(table, fit_plane(table, len(results), options), options.ns_per_m, results)


def tag_columns(
    columns: Columns,
    state: State,
    tags: Records[TagRecord],
    results: Records[HitResult],
    spare: Records[HitResult],
) -> None:
    """Fill `tags`, and `results` unless it is empty. No event may exceed `State.hits` or
    `spare`."""
    started_ns = read_ns()
    for event in range(len(columns.event)):
        start, stop = columns.offsets[event], columns.offsets[event + 1]
        _load(columns, start, stop - start, state.hits)
        place_hits(state, stop - start, len(columns.position_m) > 0)
        size, fit = judge(state, stop - start, columns.event[event], variable(0))
        if len(results):
            ns_per_m = state.settings[0].options.ns_per_m
            _report(state.table, fit, ns_per_m, spare[:size])
            _restore_order(state.hits, spare[:size], results[start:stop])
        now_ns = read_ns()
        state.tag[0].latency_ns, started_ns = now_ns - started_ns, now_ns
        assign(tags[event], state.tag[0])
