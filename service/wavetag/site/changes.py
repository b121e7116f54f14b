"""What differs between two configurations, or two layouts, in words for the log."""

from collections.abc import Iterator

import numpy as np

from wavetag.errors import counted
from wavetag.site.layout import Layout
from wavetag.site.settings import Config

_SHOWN_IDS = 8


def changed_settings(old: Config, new: Config) -> Iterator[str]:
    before = old.model_dump(mode="json")
    for table, values in new.model_dump(mode="json").items():
        for key in values | before[table] if isinstance(values, dict) else ():
            if (value := values.get(key)) != (was := before[table].get(key)):
                yield f"{table}.{key} {was!s:.200} -> {value!s:.200}"


def changed_antennas(old: Layout, new: Layout) -> Iterator[str]:
    common, was, now = np.intersect1d(old.ids, new.ids, return_indices=True)
    groups = {"added": np.setdiff1d(new.ids, common), "removed": np.setdiff1d(old.ids, common)}
    groups["masked"] = common[new.masked[now] & ~old.masked[was]]
    groups["unmasked"] = common[old.masked[was] & ~new.masked[now]]
    for name in ("position_m", "offset_ns", "sigma_ns", "gain"):
        same = np.isclose(getattr(old, name)[was], getattr(new, name)[now], 0, 1e-6, True)
        groups[f"with another {name}"] = common[~(same.all(axis=1) if same.ndim > 1 else same)]
    if old.periods is not None or new.periods is not None:
        rows = [{(*row.tolist()[:1], row.tobytes()) for row in each.rows()} for each in (old, new)]
        groups["with other dated rows"] = np.unique([row[0] for row in rows[0] ^ rows[1]])
    for what, ids in groups.items():
        if len(ids):
            shown = ", ".join(map(str, ids[:_SHOWN_IDS])) + ", ..." * (len(ids) > _SHOWN_IDS)
            yield f"{counted(len(ids), 'antenna')} {what} ({shown})"
