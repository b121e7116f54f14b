"""The pipeline for tables: columns of hits in, columns of tags out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.trigger import column_stages
from wavetag.trigger.column_stages import DROPPED, USED, Columns, HitResult
from wavetag.trigger.pipeline import Trigger
from wavetag.trigger.state import State
from wavetag.wire.fields import DroppedHit, TagRecord
from wavetag.wire.format import MAX_HITS
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.plane.table import VARIANCE
from wavetag_kernels.selection.search.pool import NO_FRONT, UNCONFIRMED

# For their types. A caller's own may be read-only, which would be compiled and cached apart.
_IDS, _REALS, _TRIPLES = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 3))
_NO_COLUMNS = Columns(
    _IDS, _IDS, _IDS, _REALS, _IDS, _TRIPLES, _REALS, _REALS, _TRIPLES, _IDS, _TRIPLES, _IDS, _IDS
)


class ColumnPipeline(Trigger):
    _WATCHED = 0  # a table's hits may bring their own positions, so its tags are watched instead

    def process(self, columns: Columns, with_hits: bool) -> tuple[NDArray[Any], ...]:
        """The tags, the results of the hits and the long lists, as `tag_columns` fills them."""
        if np.diff(columns.offsets).max(initial=0) > MAX_HITS:
            raise ValueError(f"an event has over {MAX_HITS:,} hits")
        tags = np.empty(len(columns.event), TagRecord.DTYPE)
        results = np.empty(len(columns.whole_ns) * with_hits, HitResult.DTYPE)
        dropped = np.empty(len(columns.whole_ns), DroppedHit.DTYPE)
        rest = (self.state, tags, results, dropped)
        entry(column_stages.tag_columns, _NO_COLUMNS, *rest, nogil=True)(columns, *rest)
        return tags, results, dropped


def latest_hits(state: State, size: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The usable hits behind any pipeline's latest tag, and a HitResult for each."""
    results = np.empty(size, HitResult.DTYPE)
    results["residual_ns"], results["front_residual_ns"] = state.residuals_ns[:size].T
    dropped, labels = np.isinf(state.table[:size, VARIANCE]), state.search.labels[:size]
    results["fate"] = np.where(dropped, DROPPED, USED)
    results["unconfirmed"] = dropped & (labels == UNCONFIRMED)
    results["other_front"] = dropped & (labels > NO_FRONT)
    return np.array(state.hits[:size]), results
