"""All that decides a tag, which is the settings and the layout: their digest, and their record."""

import hashlib
import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wavetag.site.layout import AXES, EVER_NS, OPTIONAL, ROW, Layout, Origin, hexagonal_array
from wavetag.site.settings import Config
from wavetag.software import SOFTWARE
from wavetag.wire.format import Message

DECIDING = {"fit", "cuts", "outliers", "veto", "score", "axis", "energy", "site"}  # of the tables
_COLUMNS = ("sigma_ns", "offset_ns", "masked", "gain")


class Setup(NamedTuple):
    config: Config
    layout: Layout


def _deciding(config: Config, **how: Any) -> dict[str, Any]:
    """Not where the service listens or what it is called."""
    tables = DECIDING | {"hits"} if config.hits.enabled else set(DECIDING)
    if config.extra:
        tables.add("extra")
    unused = {"veto": {"memory_file"}, "cuts": set() if config.cuts.shadow else {"shadow"}}
    return config.model_dump(include=tables, exclude=unused, **how)


def digest_of(config: Config, layout: Layout) -> str:
    text = json.dumps(_deciding(config), sort_keys=True) + layout.digest()
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def describe(config: Config, layout: Layout) -> Message:
    """In plain maps and lists, as heartbeats, archives and seasons hold it."""
    rows = layout.rows()
    antennas = {"id": rows["id"], **dict(zip(AXES, rows["position_m"].T, strict=True))}
    antennas |= {name: rows[name] for name in _COLUMNS}
    antennas |= {name: rows[name] for name in OPTIONAL if getattr(layout, name) is not None}
    antennas |= {} if layout.periods is None else {"valid_ns": rows["valid_ns"]}
    return {
        "config": digest_of(config, layout),
        "software": SOFTWARE,
        "settings": _deciding(config, mode="json", exclude_none=True),
        "layout": {name: column.tolist() for name, column in antennas.items()},
        "names": dict(layout.names),
        "origin": layout.origin and list(layout.origin),
    }


def restore(description: Message) -> Setup:
    """Raises ValueError for what this version cannot read."""
    try:
        antennas = description["layout"]
        rows = np.zeros(len(antennas["id"]), ROW)
        rows["id"], rows["valid_ns"] = antennas["id"], antennas.get("valid_ns", EVER_NS)
        rows["position_m"] = np.array([antennas[axis] for axis in AXES], float).T
        for name in (*_COLUMNS, *OPTIONAL):
            rows[name] = np.array(antennas[name] if name in _COLUMNS else antennas.get(name), float)
        config = Config.model_validate(description["settings"])
        origin = description["origin"] and Origin(*description["origin"])
        layout = replace(hexagonal_array(), names=dict(description["names"]), origin=origin)
        return Setup(config, replace(layout, clock=config.site.clock).with_rows(rows))
    except (KeyError, TypeError, IndexError, OverflowError) as error:
        raise ValueError(repr(error)) from None
