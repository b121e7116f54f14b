"""The pipeline for tables: columns of hits in, columns of tags out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from wavetag.trigger import column_stages
from wavetag.trigger.column_stages import DROPPED, USED, Columns, HitResult
from wavetag.trigger.pipeline import Trigger
from wavetag.trigger.state import State
from wavetag.wire.fields import TagRecord
from wavetag.wire.format import MAX_HITS
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.plane.table import VARIANCE

# For their types. A caller's own may be read-only, which would be compiled and cached apart.
_IDS, _REALS, _TRIPLES = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 3))
_NO_COLUMNS = Columns(_IDS, _IDS, _IDS, _REALS, _IDS, _TRIPLES, _REALS, _REALS, _TRIPLES)


class ColumnPipeline(Trigger):
    def process(self, columns: Columns, with_hits: bool) -> tuple[NDArray[Any], NDArray[Any]]:
        """A TagRecord for each event, and if asked, a HitResult for each hit."""
        if np.diff(columns.offsets).max(initial=0) > MAX_HITS:
            raise ValueError(f"an event has over {MAX_HITS:,} hits")
        tags = np.empty(len(columns.event), TagRecord.DTYPE)
        results = np.empty(len(columns.whole_ns) * with_hits, HitResult.DTYPE)
        rest = (self.state, tags, results)
        entry(column_stages.tag_columns, _NO_COLUMNS, *rest, nogil=True)(columns, *rest)
        return tags, results


def latest_hits(state: State, size: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The usable hits behind any pipeline's latest tag, and a HitResult for each."""
    results = np.empty(size, HitResult.DTYPE)
    results["residual_ns"], results["front_residual_ns"] = state.residuals_ns[:size].T
    results["fate"] = np.where(np.isinf(state.table[:size, VARIANCE]), DROPPED, USED)
    return np.array(state.hits[:size]), results
