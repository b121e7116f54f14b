"""Direction tags for radio arrays that detect air showers."""

import importlib
import sys
import threading
from typing import TYPE_CHECKING, Any

from wavetag.errors import NO_WINDOWS
from wavetag.processor import use_best_build
from wavetag_kernels.native.installed import note_package

note_package(__name__, __path__)
use_best_build()

if TYPE_CHECKING:
    from wavetag.analysis.exposure.api import exposure
    from wavetag.arrays.axis import Axis, reconstruct_axis
    from wavetag.arrays.fitting import reconstruct, reconstruct_batch
    from wavetag.arrays.results import Fit, Fits
    from wavetag.client import Stream, subscribe
    from wavetag.errors import InputWarning
    from wavetag.files.config import load_config
    from wavetag.offline.api import Events, read_events, read_layout, select
    from wavetag.offline.simulating import simulate
    from wavetag.ranking.ranker import rank
    from wavetag.season.api import process
    from wavetag.site.layout import Layout
    from wavetag.tags.archive import read_tags
    from wavetag.tags.container import Tags
    from wavetag.tags.explaining import explain
    from wavetag_kernels.atmosphere import mean_refractive_index

__all__ = [
    "Axis",
    "Events",
    "Fit",
    "Fits",
    "InputWarning",
    "Layout",
    "Stream",
    "Tags",
    "explain",
    "exposure",
    "load_config",
    "mean_refractive_index",
    "process",
    "rank",
    "read_events",
    "read_layout",
    "read_tags",
    "reconstruct",
    "reconstruct_axis",
    "reconstruct_batch",
    "select",
    "simulate",
    "subscribe",
]

# Loaded on first use: a consumer, the metrics exporter and the bare relay start without Numba.
_MODULES = {
    "wavetag.client": ("Stream", "subscribe"),
    "wavetag.errors": ("InputWarning",),
    "wavetag.files.config": ("load_config",),
    "wavetag.arrays.axis": ("Axis", "reconstruct_axis"),
    "wavetag.arrays.fitting": ("reconstruct", "reconstruct_batch"),
    "wavetag.arrays.results": ("Fit", "Fits"),
    "wavetag.offline.api": ("Events", "read_events", "read_layout", "select"),
    "wavetag.offline.simulating": ("simulate",),
    "wavetag.analysis.exposure.api": ("exposure",),
    "wavetag.tags.archive": ("read_tags",),
    "wavetag.tags.explaining": ("explain",),
    "wavetag.tags.container": ("Tags",),
    "wavetag.ranking.ranker": ("rank",),
    "wavetag.season.api": ("process",),
    "wavetag.site.layout": ("Layout",),
    "wavetag_kernels.atmosphere": ("mean_refractive_index",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
_importing = threading.RLock()  # Numba's modules import each other, and two threads can tangle that


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("wavetag")
    if name not in _HOMES:
        raise AttributeError(f"module 'wavetag' has no attribute {name!r}")
    if sys.platform == "win32":
        raise ImportError(NO_WINDOWS)
    with _importing:
        globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
