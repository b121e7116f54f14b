"""A compile cache that serves no stale or damaged code, and that may be read-only or absent.

Numba's own cache watches only the file that defines a function. An edit to anything that the
function calls, or to a constant that it reads, goes unnoticed. This one keeps the machine code in
a folder named after the digest of every source file involved.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import caching, registry, serialize

import wavetag_kernels
from wavetag_kernels.native.installed import is_as_imported

_IMPORT = re.compile(rb"^ *(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _source_of(module: str) -> Path | None:
    package, *parts = module.split(".")
    stem = os.path.join(os.path.dirname(top := str(sys.modules[package].__file__)), *parts)
    names = (f"{stem}.py", f"{stem}/__init__.py") if parts else (top,)
    return next((Path(name) for name in names if os.path.isfile(name)), None)


@functools.cache
def _read(path: Path) -> tuple[bytes, list[str]]:
    """A file's text, and the names of all that it might import."""
    text, imported = path.read_bytes(), []
    for home, names in _IMPORT.findall(text):
        prefix = home.decode() + "." if home else ""
        imported += [home.decode(), *(prefix + n for n in re.findall(r"\w[\w.]*", names.decode()))]
    return text, imported


@functools.cache
def sources_of(module: str) -> dict[str, bytes]:
    """A module's text, and that of all it imports from its own package and from the kernels."""
    packages, found, waiting = (__name__.split(".")[0], module.split(".")[0]), {}, [module]
    while waiting:
        name = waiting.pop()
        if name not in found and name.partition(".")[0] in packages and (path := _source_of(name)):
            found[name], imported = _read(path)
            waiting += imported
    return found


@functools.cache
def source_digest(module: str) -> str:
    """Of the sources, the compiler's versions and the kind of processor.

    Numba tells processors apart in its index, but two that write the index at once can each name
    the other's code. So each kind gets a folder of its own.
    """
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    settings = (versions, processor, numba.config.BOUNDSCHECK)
    digest = hashlib.sha256(repr(settings).encode())
    for name, text in sorted(sources_of(module).items()):
        digest.update(b"%s %d %s" % (name.encode(), len(text), text))
    return digest.hexdigest()[:20]


def cache_root() -> Path:
    """Raises OSError for a user without a home."""
    if given := os.environ.get("WAVETAG_CACHE_DIR"):
        return Path(given)
    with contextlib.suppress(RuntimeError, KeyError):
        if (usual := Path(platformdirs.user_cache_dir("wavetag"))).is_absolute():
            return usual
    raise OSError("this user has no home folder")


def is_writable() -> bool:
    with contextlib.suppress(OSError):
        cache_root().mkdir(parents=True, exist_ok=True)
        return os.access(cache_root(), os.W_OK)
    return False


@functools.cache
def _tell_of_upgrade() -> None:
    logging.getLogger("wavetag").warning(
        "wavetag's files have changed since it was imported, so its cache is not used; restart "
        "Python to run the new version"
    )


def is_unchanged(module: str) -> bool:
    """Whether its sources are still those that were imported."""
    with contextlib.suppress(OSError):
        return all(is_as_imported(name, str(_source_of(name))) for name in sources_of(module))
    return False


def folder_of(module: str) -> Path:
    """Raises OSError if there can be none."""
    folder = cache_root() / source_digest(module)  # read first, so that no change slips between
    if not is_unchanged(module):
        _tell_of_upgrade()
        raise OSError("the sources have changed")
    return folder


class _Locator:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._folder = folder_of(function.__module__)
        self._py_file = function.__code__.co_filename

    @classmethod
    def from_function(cls, function: Callable[..., Any], _file: str) -> "_Locator":
        return cls(function)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> str:
        return self._folder.name

    def get_disambiguator(self) -> str:
        return "0"


class _Implementation(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Damaged machine code unpickles without a fault, and then crashes or gives wrong numbers. So
    it is saved with its key, under a checksum."""

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps((key, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        checksum, content = super().load(key) or (None, b"")
        if hashlib.sha256(content).digest() != checksum:
            return None
        saved_key, data = pickle.loads(content)
        return data if saved_key == key else None


class DigestCache(caching.FunctionCache):
    """A damaged or unwritable cache costs a compilation, never the start."""

    _impl_class = _Implementation
    on_miss: ClassVar[Callable[[], None] | None] = None  # a chance to fill the cache from outside

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        result = self._load(signature, context)
        if result is None and DigestCache.on_miss:
            DigestCache.on_miss()
            return self._load(signature, context)
        if result is None:
            wavetag_kernels.on_compiling()
        return result

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            # Numba's own would first import all that it can compile, which takes half a second.
            return self._load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)


def index_of(dispatcher: Any) -> Path | None:
    """The file that exists once the dispatcher's code is cached; None if it has no cache."""
    cache = dispatcher._cache
    return Path(cache._cache_file._index_path) if isinstance(cache, DigestCache) else None
