"""`explain`: why one event was accepted or rejected, from its tag."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.errors import InputError
from wavetag.frames.tabular import Columns
from wavetag.site import expressions
from wavetag.site.built_in_cuts import CUTS
from wavetag.site.cuts import CutLimits, Cuts, compile_cuts
from wavetag.site.layout import AXES
from wavetag.tags.container import Tags
from wavetag.trigger.column_stages import CAUSES
from wavetag.trigger.judging import gather_variables
from wavetag.wire.fields import SCORE_TERMS, TagRecord
from wavetag.wire.format import Message, Tag
from wavetag_kernels.aliases import Floats
from wavetag_kernels.expressions import Program, evaluate
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.records import Records

_UNUSABLE = {
    "unknown_antenna": "its antenna is not in the layout, or has no position",
    "bad_time": "its time is missing or no number",
    "duplicate_antenna": "its antenna has another hit",
}


def _evaluate(tags: Records[TagRecord], programs: Records[Program], variables: Floats) -> float:
    gather_variables(tags[0], variables)
    return evaluate(programs[0], variables)


def _value_of(steps: expressions.Steps, tags: Records[TagRecord]) -> float:
    arguments = tags, Program.array(), np.zeros(expressions.VARIABLE_COUNT)
    expressions.load(arguments[1][0], steps)
    return entry(_evaluate, *arguments)(*arguments)


def _number(value: float | None) -> float | None:
    return None if value is None or math.isnan(value) else float(value)


def _built_in_rows(tag: Tag, record: TagRecord, cuts: Cuts) -> Iterator[Message]:
    compile_cuts(cuts.model_copy(update={"custom": ()}), limits := CutLimits.array()[0], ())
    for name, cut in CUTS.items():
        value, limit, _, wording = cut.judge(record, limits)
        what, unit, must_be = cut.judged[wording]
        value = math.nan if name == "antennas" and tag["n_places"] is None else value
        numbers = {"value": _number(value), "limit": _number(limit)}
        yield {"name": name, **numbers, "what": what, "unit": unit, "must_be": must_be}


def _custom_row(
    name: str, text: str, tag: Tag, records: Records[TagRecord], failed: bool
) -> Message:
    """Its value and limit are those of the first comparison that agrees with its verdict."""
    extras = expressions.extras_in(text)
    expression = expressions.parse(text, extras)
    own = {key.lower(): value for key, value in tag.items()}
    records[0].extras[: len(extras)] = [own.get(extra.lower()) for extra in extras]
    records[0].has_run = tag.get("run") is not None
    records[0].run = tag.get("run") or 0
    terms: list[Message] = [
        {
            "text": part.text,
            "value": _number(_value_of(part.value, records)),
            "limit": _number(_value_of(part.limit, records)),
            "holds": {0.0: False, 1.0: True}.get(_value_of(part.holds, records)),
        }
        for part in expression.comparisons
    ]
    whole: Message = {"value": _number(_value_of(expression.steps, records)), "limit": 0.0}
    deciding = next((term for term in terms if term["holds"] == failed), [*terms, whole][0])
    numbers = {"value": deciding["value"], "limit": deciding["limit"]}
    return {"name": name, **numbers, "what": f"rejects {' '.join(text.split())}", "terms": terms}


def _cut_rows(tag: Tag, tags: Tags, cuts: Cuts) -> list[Message]:
    """The verdicts are the tag's own, even if these cuts are not those that it was made with."""
    records, reasons = np.array(tags.records), tag["reasons"]
    marks = tag.get("marks") or []
    rows = list(_built_in_rows(tag, records[0], cuts))
    for cut in cuts.custom:
        rows.append(_custom_row(cut.name, cut.reject, tag, records, cut.name in reasons + marks))
    unknown = {"value": None, "limit": None, "what": "a cut of another configuration"}
    rows += [{"name": name, **unknown} for name in reasons + marks if name not in cuts.names]
    return [
        row | {"failed": row["name"] in reasons, "marked": row["name"] in marks} for row in rows
    ]


def _why_dropped(miss_ns: float | None, is_unconfirmed: bool, is_on_other_front: bool) -> str:
    if is_on_other_front:
        return "it lies on another front"
    if is_unconfirmed:
        return "it is too far from the other hits for them to confirm it"
    if miss_ns is None:
        return "it lies off the front of the other hits"
    side = "after" if miss_ns > 0 else "before"
    return f"it came {abs(miss_ns):,.0f} ns {side} the front of the other hits"


def _why_unused(tags: Tags, hits: Columns, ids: NDArray[Any], row: int) -> str:
    time_ns, layout = hits.time_ns, tags.layout_then
    if layout and ids[row] in layout.ids[layout.masked]:
        return "its antenna is masked"
    if not np.isfinite([hits[axis][row] for axis in AXES]).all():
        return _UNUSABLE["unknown_antenna"]
    if not np.isfinite(np.ma.filled(time_ns[row : row + 1].astype(float), np.nan))[0]:
        return _UNUSABLE["bad_time"]
    chosen = np.flatnonzero((ids == ids[row]) & hits.used)
    if not len(chosen):
        return _UNUSABLE["duplicate_antenna"]
    lag_ns = float(time_ns[chosen[0]] - time_ns[row])
    side = "later" if lag_ns > 0 else "earlier"
    return f"{_UNUSABLE['duplicate_antenna']}, {abs(lag_ns):,.0f} ns {side}, which is in the fit"


def _left_out(tag: Tag, tags: Tags) -> Iterator[Message]:
    misses = zip(tag["dropped"], tag["dropped_residual_ns"], strict=True)
    if not tags.has_hits or not len(hits := tags.hits):
        for antenna, miss_ns in misses:
            why = _why_dropped(miss_ns, False, False)
            yield {"antenna": antenna, "residual_ns": miss_ns, "why": why}
        causes = (why for flag, why in _UNUSABLE.items() if flag in tag["flags"])
        yield from ({"antenna": None, "residual_ns": None, "why": why} for why in causes)
        return
    ids = hits.antenna if "antenna" in hits else np.arange(len(hits))
    unconfirmed, on_other_front = (set(ids[hits[cause]].tolist()) for cause in CAUSES)
    for antenna, miss_ns in misses:
        why = _why_dropped(miss_ns, antenna in unconfirmed, antenna in on_other_front)
        yield {"antenna": antenna, "residual_ns": miss_ns, "why": why}
    for row in np.flatnonzero(~(hits.used | hits.dropped)).tolist():
        why = _why_unused(tags, hits, ids, row)
        yield {"antenna": int(ids[row]), "residual_ns": None, "why": why}


def _source(tag: Tag, tags: Tags) -> Message | None:
    if tag["source"] is None:
        return None
    place = {axis: tag.get(f"source_{axis}") for axis in AXES}
    centre = [tag[f"centre_{axis}"] for axis in AXES]
    is_known = None not in (*place.values(), *centre)
    away_km = math.dist(list(place.values()), centre) / 1000 if is_known else None  # type: ignore[arg-type]
    name = tags.context.source_names.get(tag["source"])
    return {"id": tag["source"], "name": name, **place, "distance_km": away_km}


def _score(tag: Tag) -> Message | None:
    if tag["score"] is None:
        return None
    neighbour = {"event": tag["neighbour_event"], "age_s": tag.get("neighbour_age_s")}
    return {
        "value": tag["score"],
        "terms": {key.removeprefix("score_"): tag[key] for key in SCORE_TERMS},
        "neighbour": None if neighbour["event"] is None else neighbour,
    }


def explain_row(tags: Tags, row: int, fallback: Cuts | None = None) -> Message:
    """As `explain`, for the tag in this row. `fallback` serves if its own cuts are not known."""
    tag, one, notes = tags[row], tags[[row]], []
    cuts: Cuts | None
    if setup := tags.context.setup_of(tag.get("config")):
        cuts = setup.config.cuts
        one.layout = one.layout or setup.layout
    elif (cuts := tags.context.cuts.get(tag.get("config"))) is None:
        cuts = fallback or Cuts()
        shown = "those of the given configuration" if fallback else "the defaults"
        notes.append(
            f"These tags do not say which limits were in force, so the limits shown are {shown}. "
            "The verdicts are the tag's own."
        )
    unread = tag["status"] == "bad_packet"
    return {
        "event": tag["event"],
        "accept": tag["accept"],
        "reasons": tag["reasons"],
        "marks": tag.get("marks") or [],
        "cuts": [] if unread else _cut_rows(tag, one, cuts),
        "dropped": [] if unread else list(_left_out(tag, one)),
        "source": _source(tag, tags),
        "score": _score(tag),
        "notes": [tag["error"]] if unread else notes,
        "tag": tag,
    }


def rows_of_event(tags: Tags, event: int | str) -> list[int]:
    """`event` is an id, or the name that a table gave the event."""
    if not tags.context.event_names and "event_name" in tags and event in tags.event_name:
        return np.flatnonzero(tags.event_name == event).tolist()
    number: Any = tags.context.event_names.get(str(event), event)
    if isinstance(number, str):
        number = int(number) if number.strip().removeprefix("-").isdecimal() else None
    return np.flatnonzero(np.ma.filled(tags.event == number, False)).tolist()


def explain(tags: Tags, event: int | str) -> Message:
    """Say why an event was accepted or rejected.

    Parameters:
        tags: The result of `select` or `read_tags`.
        event: The event's id. If several events have it, the first is taken.

    Returns:
        The dict that `wavetag explain --format json` prints. Its `cuts` gives each cut's `name`,
        `value`, `limit` and `failed`. `dropped` has the outliers, and `source` has the known source
        that vetoed the event. `score` has the score's `terms`, and its strongest `neighbour`.

    Examples:
        >>> import wavetag
        >>> hits = {"event": [1] * 5, "time_ns": [0, -2715, -1567, 2715, 1567], "up_m": [0] * 5}
        >>> hits |= {"north_m": [0, 1000, 0, -1000, 0], "west_m": [0, 0, 1000, 0, -1000]}
        >>> why = wavetag.explain(wavetag.select(hits, {"cuts": {"min_antennas": 6}}), 1)
        >>> [(cut["name"], cut["value"]) for cut in why["cuts"] if cut["failed"]]
        [('antennas', 5.0)]
    """
    if not (rows := rows_of_event(tags, event)):
        raise InputError(f"there is no event {event!r}")
    return explain_row(tags, rows[0])
