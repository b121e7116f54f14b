"""A compile cache that cannot serve stale code, and that may be read-only or absent.

Numba's own cache watches only the file that defines a function. An edit to anything that the
function calls, or to a constant that it reads, goes unnoticed. This one keeps the machine code in
a folder named after the digest of every source file involved.
"""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import caching


@functools.cache
def source_digest(package: str) -> str:
    """Digest of the kernels, of the package that calls them, and of the compiler's versions."""
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    digest = hashlib.sha256(repr((versions, numba.config.BOUNDSCHECK)).encode())
    for name in sorted({__name__.partition(".")[0], package}):
        root = Path(str(sys.modules[name].__file__)).parent
        for path in sorted(root.rglob("*.py")):
            digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:20]


def cache_root() -> Path:
    return Path(os.environ.get("WAVETAG_CACHE_DIR") or platformdirs.user_cache_dir("wavetag"))


def is_writable() -> bool:
    with contextlib.suppress(OSError):
        cache_root().mkdir(parents=True, exist_ok=True)
    return os.access(cache_root(), os.W_OK)


class _Locator:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._digest = source_digest(function.__module__.partition(".")[0])
        self._py_file = function.__code__.co_filename

    @classmethod
    def from_function(cls, function: Callable[..., Any], _file: str) -> "_Locator":
        return cls(function)

    def get_cache_path(self) -> str:
        return str(cache_root() / self._digest)

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        return "0"


class _Implementation(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class DigestCache(caching.FunctionCache):
    """A damaged or unwritable cache costs a compilation, never the start."""

    _impl_class = _Implementation
    on_miss: ClassVar[Callable[[], None] | None] = None  # a chance to fill the cache from outside

    def load_overload(self, signature: Any, context: Any) -> Any:
        result = self._load(signature, context)
        if result is None and DigestCache.on_miss:
            DigestCache.on_miss()
            return self._load(signature, context)
        return result

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)
