"""The optional extras."""

import importlib.util

from wavetag.errors import RunError

_EXTRAS = dict.fromkeys(("pandas", "pyarrow", "uproot"), "formats") | {"distributed": "cluster"}


def require_extra(purpose: str, *modules: str) -> None:
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        extra = _EXTRAS.get(missing[0], "analysis")
        raise RunError(
            f"{purpose} needs {', '.join(missing)}, from the {extra} extra. "
            f'In a clone of wavetag, run: pip install ".[{extra}]"'
        )
