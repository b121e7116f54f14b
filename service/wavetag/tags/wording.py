"""An explanation in words. The terminal, the event plot and the pages all show these lines."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wavetag.wire.fields import SCORE_TERMS
from wavetag.wire.format import Message
from wavetag_kernels.pointing.sky import EPOCHS_S, clock_ahead_s

CUT_HEADINGS = ("cut", "verdict", "value", "limit", "what it judges")
_LIKELY_NS = 6e17, 4e18  # from 1989 to 2096
_MOST_LEFT_OUT, _NOTABLE_SHARE = 24, 0.3


class Wording(NamedTuple):
    headline: str
    cuts: list[tuple[str, ...]]  # under CUT_HEADINGS
    sentences: list[str]


def _shown(value: float | None, unit: str = "") -> str:
    if value is None:
        return "-"
    return (
        "∞"
        if math.isinf(value)
        else f"{value:,.0f}{unit}"
        if abs(value) >= 1000
        else f"{value:.4g}{unit}"
    )


def _cut_cells(cut: Message) -> tuple[str, ...]:
    unit, limit = cut.get("unit", ""), cut["limit"]
    is_open = limit is None or math.isinf(limit)
    bound = "-" if is_open else f"{cut.get('must_be', '')} {_shown(limit, unit)}".strip()
    verdict = "FAILED" if cut["failed"] else "marked" if cut["marked"] else "passed"
    if verdict != "passed" and "must_be" in cut and not is_open:
        bound = f"must be {bound}"
    return cut["name"], verdict, _shown(cut["value"], unit), bound, cut["what"]


def _direction(tag: Message) -> str:
    if tag["zenith_deg"] is None:
        return f"Its {tag['n_antennas']} hits give no direction ({tag['status']})."
    best = "axis_" * ("axis_zenith_deg" in tag)
    error_deg = tag["error_deg"] or tag["sigma_psi_deg"]
    text = (
        f"Its {tag['n_antennas']} hits point to zenith {tag[f'{best}zenith_deg']:.2f}°, azimuth "
        f"{tag[f'{best}azimuth_deg']:.2f}°, within {error_deg:.2f}°."
    )
    if tag["distance_km"]:
        text += f" The front is that of a source {tag['distance_km']:.3g} km away"
        text += f" and {tag['height_km']:.3g} km up."
    return text


def _doubts(tag: Message) -> Iterator[str]:
    if "front_chance" in tag:
        text = f"Random hits would make as good a front with a chance of {tag['front_chance']:.2g}."
        if tag["dropped"] or "duplicate_antenna" in tag["flags"]:
            yield text
        else:
            yield f"Some of its hits make a front, which was not taken. {text}"
    if tag.get("choice_error_deg", 0.0) > _NOTABLE_SHARE * (tag["error_deg"] or math.inf):
        yield (
            "Another choice of hits would fit too, and points elsewhere. That makes up "
            f"{tag['choice_error_deg']:.2f}° of the error."
        )
    if "mirror_zenith_deg" in tag:
        yield (
            "Its mirror image in the antennas' plane is at zenith {mirror_zenith_deg:.2f}°, "
            "azimuth {mirror_azimuth_deg:.2f}°.".format(**tag)
        )


def _left_out(hits: list[Message]) -> Iterator[str]:
    for hit in hits[:_MOST_LEFT_OUT]:
        which = "A hit" if hit["antenna"] is None else f"The hit of antenna {hit['antenna']}"
        yield f"{which} was left out: {hit['why']}."
    if len(hits) > _MOST_LEFT_OUT:
        yield f"{len(hits) - _MOST_LEFT_OUT} more were left out; --format json lists them all."


def _source(source: Message) -> str:
    text = f"It matches the known source {source['id']}"
    text += f" ({source['name']})" * bool(source["name"])
    if source["distance_km"] is None:
        return f"{text}."
    place = "north {north_m:,.0f} m, west {west_m:,.0f} m, up {up_m:,.0f} m".format(**source)
    return f"{text}, at {place}. That is {source['distance_km']:.3g} km from the hits."


def _score(score: Message, tag: Message) -> Iterator[str]:
    terms = (
        f"{x:+.1f} for {SCORE_TERMS[f'score_{name}']}"
        for name, x in score["terms"].items()
        if x is not None
    )
    when = f" in hindsight ({tag['score_at_once']:.1f} at once)" if "score_at_once" in tag else ""
    yield f"Its score is {score['value']:.1f}{when}: {', '.join(terms)}."
    if neighbour := score["neighbour"]:
        side = "earlier" if neighbour["age_s"] >= 0 else "later"
        apart = _shown(abs(neighbour["age_s"]), " s")
        yield f"Event {neighbour['event']}, which came {apart} {side}, weighs most against it."
    if tag.get("false_per_day") is not None:
        often = "once" if (rate := _shown(tag["false_per_day"])) == "1" else f"{rate} times"
        yield f"This stream's background scores as well {often} a day."


def in_words(explanation: Message) -> Wording:
    tag, reasons = explanation["tag"], ", ".join(explanation["reasons"])
    decision = f"rejected by {reasons}" if reasons else "accepted"
    if reasons and explanation["accept"]:
        decision = f"failed {reasons}, and was accepted by the prescale"
    if "forced" in tag["flags"]:
        decision = "kept, because its packet asked for that" + f"; it failed {reasons}" * bool(
            reasons
        )
    sentences = [_direction(tag)] if explanation["cuts"] else []
    sentences += _doubts(tag)
    sentences += _left_out(explanation["dropped"])
    if explanation["source"]:
        sentences.append(_source(explanation["source"]))
    if explanation["score"]:
        sentences += _score(explanation["score"], tag)
    truths = {True: "true", False: "false", None: "unknown"}
    for cut in explanation["cuts"]:
        if len(cut.get("terms", ())) > 1:
            terms = (
                f"{t['text']} is {truths[t['holds']]} ({_shown(t['value'])})" for t in cut["terms"]
            )
            sentences.append(f"In {cut['name']}: {'; '.join(terms)}.")
    if explanation["marks"]:
        sentences.append(f"As shadow cuts, these only mark it: {', '.join(explanation['marks'])}.")
    if tag["flags"]:
        sentences.append(f"Its flags are {', '.join(tag['flags'])}.")
    headline = f"Event {tag.get('event_name') or explanation['event']}: {decision}"
    cells = [_cut_cells(cut) for cut in explanation["cuts"]]
    return Wording(headline, cells, sentences + explanation["notes"])


def shown_time(time_ns: float | None, clock: str | None = None) -> str:
    """As a date, or in seconds if that is no likely date. Given the DAQ's `clock`, it is in UTC and
    says so. Otherwise that is taken for Unix time."""
    if time_ns is None:
        return "-"
    if not _LIKELY_NS[0] < time_ns < _LIKELY_NS[1]:
        return f"{time_ns * 1e-9:,.3f} s"
    if clock and clock != "unix":
        time_ns -= 10**9 * clock_ahead_s(clock, 1e-9 * time_ns + EPOCHS_S[clock])
    date = np.datetime64(int(time_ns), "ns").astype("datetime64[ms]")
    return str(date).replace("T", " ") + " UTC" * bool(clock)
