"""The compiled path for tables: columns -> event, and on as in `stages`, without the bytes."""

import math
from typing import NamedTuple

from wavetag.trigger.stages import place_hits, tag_event
from wavetag.trigger.state import State
from wavetag.wire.decoded import Hit, Packet
from wavetag.wire.faults import Key
from wavetag.wire.fields import DroppedHit, TagRecord
from wavetag.wire.format import DROPPED_IN_RECORD
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.health.state import NO_RUN
from wavetag_kernels.native.compiler import inline, variable
from wavetag_kernels.native.memory import assign
from wavetag_kernels.native.stopwatch import read_ns
from wavetag_kernels.plane.table import VARIANCE
from wavetag_kernels.records import Int8, Record, Records
from wavetag_kernels.selection.footprint import BEHIND_FRONT, BEHIND_PLANE
from wavetag_kernels.selection.search.pool import NO_FRONT, UNCONFIRMED

UNUSABLE, USED, DROPPED = range(3)
CAUSES = ("unconfirmed", "other_front")


class HitResult(Record):
    residual_ns: float  # behind the plane
    front_residual_ns: float  # behind the curved front
    fate: Int8
    unconfirmed: bool  # dropped, though it is in time for the front
    other_front: bool  # dropped, and on another front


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
    arm_amplitudes: Floats
    limits: Integers
    extras: Floats  # a column for each key of [extra]
    run: Integers  # of each event, or NO_RUN
    keep: Integers


@inline
def _load(columns: Columns, start: int, count: int, hits: Records[Hit], packet: Packet) -> None:
    packet.has_arms = len(columns.arm_amplitudes) > 0
    packet.has_limits = len(columns.limits) > 0
    packet.has_extras = len(columns.extras) > 0
    for i in range(count):
        hit, row = hits[i], max(start, 0) + i  # provably not negative: no wrap-around
        hit.whole_ns, hit.rest_ns = columns.whole_ns[row], columns.rest_ns[row]
        hit.id = columns.antenna[row] if len(columns.antenna) else i
        hit.sigma_ns = columns.sigma_ns[row] if len(columns.sigma_ns) else math.nan
        hit.amplitude = columns.amplitude[row] if len(columns.amplitude) else math.nan
        if len(columns.position_m):
            place = columns.position_m[row]
            hit.x_m, hit.y_m, hit.z_m = place[0], place[1], place[2]
        if packet.has_limits:
            packet.limits[i] = columns.limits[row]
        for arm in range(3 * packet.has_arms):
            packet.arms[i, arm] = columns.arm_amplitudes[row, arm]
        for extra in range(packet.extra_count * packet.has_extras):
            packet.extras[i, extra] = columns.extras[row, extra]


@inline
def _label(columns: Columns, event: int, packet: Packet) -> None:
    run = columns.run[event] if len(columns.run) else NO_RUN
    packet.number[Key.run.value] = run
    packet.is_read[Key.run.value] = run != NO_RUN
    packet.number[Key.keep.value] = columns.keep[event] if len(columns.keep) else 0


@inline
def _report(state: State, size: int, results: Records[HitResult]) -> None:
    """The table holds only the usable hits. Each one's result goes where the hit came."""
    for i in range(len(results)):
        result = results[i]
        result.residual_ns, result.front_residual_ns, result.fate = math.nan, math.nan, UNUSABLE
        result.unconfirmed = result.other_front = False
    for i in range(size):
        result = results[state.hits[i].index]
        result.residual_ns = state.residuals_ns[i, BEHIND_PLANE]
        result.front_residual_ns = state.residuals_ns[i, BEHIND_FRONT]
        result.fate = USED
        if math.isinf(state.table[i, VARIANCE]):
            result.fate = DROPPED
            result.unconfirmed = state.search.labels[i] == UNCONFIRMED
            result.other_front = state.search.labels[i] > NO_FRONT


def tag_columns(
    columns: Columns,
    state: State,
    tags: Records[TagRecord],
    results: Records[HitResult],
    dropped: Records[DroppedHit],
) -> None:
    """Fill `tags`, and `results` unless it is empty. No event may exceed `State.hits`.

    A list of dropped hits that is too long for its tag goes to `dropped`, at its event's offset.
    """
    started_ns = read_ns()
    for event in range(len(columns.event)):
        start, stop = columns.offsets[event], columns.offsets[event + 1]
        _load(columns, start, stop - start, state.hits, state.scratch[0].packet)
        _label(columns, event, state.scratch[0].packet)
        place_hits(state, stop - start, len(columns.position_m) > 0)
        size = tag_event(state, stop - start, columns.event[event], variable(0))
        if len(results):
            _report(state, size, results[start:stop])
        if state.tag[0].dropped_count > DROPPED_IN_RECORD:
            for i in range(state.tag[0].dropped_count):
                assign(dropped[start + i], state.dropped[i])
        now_ns = read_ns()
        state.tag[0].latency_ns, started_ns = now_ns - started_ns, now_ns
        assign(tags[event], state.tag[0])
