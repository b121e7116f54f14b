"""The optional extras."""

import importlib.util

from wavetag.errors import RunError


def require_extra(purpose: str, *modules: str) -> None:
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        raise RunError(
            f"{purpose} needs {', '.join(missing)}, from the analysis extra. "
            'In a clone of wavetag, run: pip install ".[analysis]"'
        )
