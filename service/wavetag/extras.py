"""The optional extras."""

import importlib.util

from wavetag.errors import RunError

_FORMATS = ("pandas", "pyarrow", "uproot")


def require_extra(purpose: str, *modules: str) -> None:
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        extra = "formats" if missing[0] in _FORMATS else "analysis"
        raise RunError(
            f"{purpose} needs {', '.join(missing)}, from the {extra} extra. "
            f'In a clone of wavetag, run: pip install ".[{extra}]"'
        )
