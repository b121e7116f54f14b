"""Direction tags for radio arrays that detect air showers."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wavetag.files.config import load_config
    from wavetag.library.fitting import reconstruct, reconstruct_batch
    from wavetag.library.results import Fit, Fits
    from wavetag_kernels.atmosphere import mean_refractive_index

__all__ = [
    "Fit",
    "Fits",
    "load_config",
    "mean_refractive_index",
    "reconstruct",
    "reconstruct_batch",
]

# Loaded on first use: the metrics exporter and the bare relay must start without Numba.
_HOMES = {
    "Fit": "wavetag.library.results",
    "Fits": "wavetag.library.results",
    "load_config": "wavetag.files.config",
    "mean_refractive_index": "wavetag_kernels.atmosphere",
    "reconstruct": "wavetag.library.fitting",
    "reconstruct_batch": "wavetag.library.fitting",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("wavetag")
    if name not in _HOMES:
        raise AttributeError(f"module 'wavetag' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
