"""A tag's score, and what the score's history learns from it. Both see nothing but the tag."""

import math

from wavetag.trigger.pulses import is_remembered, pulse_of, scatter_of
from wavetag.trigger.state import A_STATE, State
from wavetag.wire.fields import REAL_KEYS, SCORE_TERMS, TagRecord
from wavetag_kernels.native.compiler import inline, part
from wavetag_kernels.native.memory import reals_of
from wavetag_kernels.scoring import history, tuning
from wavetag_kernels.scoring.shape import new_curvature_density, new_hz_per_sr, shape_terms

_TERMS = tuple(REAL_KEYS.index(key) for key in SCORE_TERMS)


@inline
def _sum_of_terms(tag: TagRecord) -> float:
    """Of those that were measured."""
    reals = reals_of(tag)
    total = 0.0
    for term in _TERMS:
        if not math.isnan(reals[term]):
            total += reals[term]
    return total


@part(state=A_STATE)
def score(state: State, time_ns: float) -> None:
    """For an event that has passed the cuts so far. `time_ns` is NaN without a clock."""
    tag, settings, past = state.tag[0], state.settings[0], state.history
    pulse, model, has_clock = pulse_of(tag), settings.score, not math.isnan(time_ns)

    # score = ln[ S p(shape | shower) / (B_new p(shape | new) + B_neighbours) ],  as a sum of terms
    new_hz = new_hz_per_sr(tag.n_antennas, scatter_of(tag), tag.front_chance)
    tag.score_hits = math.log(tuning.SHOWERS_HZ / tuning.SHOWER_SR / new_hz)
    terms = shape_terms(
        pulse, tag.width_m, tag.length_m, settings.rules.altitude_m, model.lowering_m
    )
    tag.score_distance, tag.score_width, tag.score_length = (
        terms if model.uses_shape else (0.0, 0.0, 0.0)
    )
    if has_clock and model.uses_history:
        rate, row = history.look_back(past, pulse)
        excess = rate / (new_hz * new_curvature_density(pulse))
        tag.score_history = -math.log(1.0 + excess)
        if excess > tuning.NAMED_SHARE:
            label, tag.neighbour_age_s = past.labels[row], history.age_s(past, row, pulse)
            tag.neighbour_event, tag.neighbour_is_huge = label.event, label.event_is_huge
    tag.score = _sum_of_terms(tag)
    if has_clock and settings.veto.enabled and not settings.veto.uses_cone:
        tag.burst_events, tag.burst_chance = history.burst_of(past, pulse, tag.score_distance)


@part(state=A_STATE)
def learn_history(state: State, time_ns: float) -> None:
    tag = state.tag[0]
    if not math.isnan(time_ns) and is_remembered(tag, state.history.periods):
        history.remember(state.history, pulse_of(tag), tag.event, tag.event_is_huge, not tag.source)
