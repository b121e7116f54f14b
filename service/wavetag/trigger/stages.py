"""The compiled path: bytes -> packet -> event -> fit -> decision -> tag -> bytes."""

from typing import NamedTuple

from wavetag.site.cuts import Reason, failed_cuts, is_prescaled
from wavetag.trigger.accounting import (
    count_decision,
    count_hits,
    count_packet,
    count_processing,
    count_residuals,
)
from wavetag.trigger.event import fill_table, locate, sift
from wavetag.trigger.state import State
from wavetag.wire.format import ACCEPT, ERROR, NO_CLOCK_NS, REJECT
from wavetag.wire.packet import Key, decode_event
from wavetag.wire.tag import Verdict, put_body, put_latency
from wavetag.wire.writer import words
from wavetag_kernels.aliases import Record
from wavetag_kernels.native.compiler import inline, kernel
from wavetag_kernels.native.stopwatch import read_ns
from wavetag_kernels.plane.fit import Flag, PlaneFit, fit_plane
from wavetag_kernels.selection.cone import Cone, follow_clock, is_repeat, stamp
from wavetag_kernels.selection.outliers import drop_outliers, may_hide_outlier

_REASON_WORDS = words(reason.name for reason in Reason)
_POOR_FIT = Reason.antennas | Reason.no_direction | Reason.residual | Reason.distance


class Event(NamedTuple):
    """Its hits are the first `size` of `State.hits` and of `State.table`."""

    size: int
    flags: int
    reference_ns: int
    first_hit_ns: int


@inline
def build_event(state: State, count: int) -> Event:
    size, flags = sift(state.hits, count, state.antennas, state.hit_slots)
    reference_ns, first_hit_ns = fill_table(state.hits, size, state.antennas, state.table)
    return Event(size, flags, reference_ns, first_hit_ns)


@inline
def complete_hits(state: State) -> None:
    """Give the decoded hits what the packet left to the layout and the configuration."""
    settings = state.settings[0]
    count, has_sigma = (
        state.scratch[0].packet.count,
        state.scratch[0].packet.at[Key.sigma_ns.value] != 0,
    )
    if state.scratch[0].packet.at[Key.position_m.value]:
        for i in range(count):
            state.hits[i].row = -1
            if not has_sigma:
                state.hits[i].sigma_ns = settings.sigma_ns
    else:
        locate(state.hits, count, state.antennas, state.antenna_slots, has_sigma)
        count_hits(state.antenna_counters, state.hits, count)


@kernel
def _is_vetoed(cone: Cone, veto: Record, fit: PlaneFit, event: Event) -> bool:
    # The time is that of most hits: an antenna whose clock reads zero cannot hide the event.
    time_ns = float(event.reference_ns)
    near_zero = abs(float(event.first_hit_ns)) <= NO_CLOCK_NS and abs(time_ns) < 1000 * NO_CLOCK_NS
    if near_zero or event.size == 0 or not veto.enabled:
        return False
    follow_clock(cone, time_ns)
    if fit.status_code:
        return False
    repeat = is_repeat(cone, fit.zenith_deg, fit.azimuth_deg, time_ns)
    # Chance coincidences point anywhere, and would only fill the sky. Three hits have no residual.
    if fit.residual_ns <= veto.max_residual_ns:
        stamp(cone, fit.zenith_deg, fit.azimuth_deg, time_ns)
    return repeat


@inline
def select(state: State, event: Event, fit: PlaneFit) -> tuple[PlaneFit, int, int]:
    """The fit to report, the number of hits that it leaves out, and the cuts that it fails."""
    settings, dropped = state.settings[0], 0
    if may_hide_outlier(fit, settings.rules):
        fit, dropped = drop_outliers(
            state.table,
            event.size,
            fit,
            settings.options,
            settings.rules,
            state.scratch[0].dropped,
            state.scratch[0].variances,
        )
    vetoed = _is_vetoed(state.cone, settings.veto, fit, event)
    return fit, dropped, failed_cuts(fit, settings.cuts) | Reason.repeat.value * vetoed


@inline
def decide(
    state: State, event: Event, fit: PlaneFit, reasons: int, number: int, is_huge: bool
) -> Verdict:
    tags = state.counters[0].tags
    prescaled = reasons != 0 and is_prescaled(number, state.settings[0].cuts.prescale)
    accept = prescaled or reasons == 0
    return Verdict(
        seq=tags[ACCEPT] + tags[REJECT] + tags[ERROR] + 1,
        topic_seq=tags[ACCEPT if accept else REJECT] + 1,
        event=number,
        event_is_huge=is_huge,
        first_hit_ns=event.first_hit_ns,
        has_hits=event.size > 0,
        flags=event.flags | int(fit.flag_bits) | Flag.prescaled.value * prescaled,
        reasons=reasons,
        accept=accept,
    )


@inline
def account(state: State, event: Event, fit: PlaneFit, dropped: int, verdict: Verdict) -> None:
    counters = state.counters[0]
    count_decision(counters, ACCEPT if verdict.accept else REJECT, verdict.reasons, verdict.flags)
    counters.rescued += dropped > 0
    if not verdict.reasons & _POOR_FIT:
        ns_per_m = state.settings[0].options.ns_per_m
        count_residuals(state.antenna_counters, state.hits, state.table, event.size, fit, ns_per_m)


@inline
def encode(state: State, fit: PlaneFit, dropped: int, verdict: Verdict) -> int:
    settings = state.settings[0]
    rows = state.scratch[0].dropped[:dropped]
    return put_body(
        state.out, settings.preamble_bytes, fit, verdict, _REASON_WORDS, state.hits, rows
    )


@inline
def judge(state: State, event: Event, number: int, is_huge: bool) -> tuple[int, bool]:
    """Fit, select, count and encode. Returns where the tag ends so far, and the decision."""
    plain = fit_plane(state.table, event.size, state.settings[0].options)
    fit, dropped, reasons = select(state, event, plain)
    verdict = decide(state, event, fit, reasons, number, is_huge)
    account(state, event, fit, dropped, verdict)
    return encode(state, fit, dropped, verdict), verdict.accept


@inline
def seal(state: State, at: int, accept: bool, started_ns: int) -> int:
    """Finish the tag. Returns twice its size plus its decision: one number is cheapest."""
    latency_ns = read_ns() - started_ns
    count_processing(state.counters[0], latency_ns)
    return 2 * put_latency(state.out, at, latency_ns) + (ACCEPT if accept else REJECT)


def tag_packet(payload: bytes, sender: int, received_ns: int, state: State) -> int:
    """As `seal`, or minus the Fault of a packet that cannot be read."""
    settings, counters = state.settings[0], state.counters[0]
    packet = state.scratch[0].packet
    fault = decode_event(payload, packet, state.hits)
    count_packet(
        counters,
        packet,
        settings.unix_minus_monotonic_ns,
        state.senders,
        sender,
        fault,
        received_ns,
    )
    if fault:
        return -fault
    complete_hits(state)
    event = build_event(state, packet.count)
    at, accept = judge(state, event, packet.number[Key.event.value], packet.event_is_huge)
    return seal(state, at, accept, received_ns)
