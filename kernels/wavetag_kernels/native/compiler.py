"""How functions are compiled: the options, in one place."""

import contextlib
import gc
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

from wavetag_kernels.native.cache import DigestCache
from wavetag_kernels.native.linking import PART, PROGRAM

F = TypeVar("F", bound=Callable[..., Any])

# Without Numba's runtime a kernel that allocates does not compile, and arrays carry no reference
# counts. Of the fast-math flags only fused multiply-add is safe: the others delete NaN checks or
# reorder the subtractions that keep large coordinates exact.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": PART}


# Numba compiles a function again for each constant that it is called with. This hides a constant.
variable = cast(Callable[[int], int], np.int64)


def kernel(function: F) -> F:
    """A function for compiled callers only. Python reaches it through `entry`."""
    return cast(F, numba.njit(**_OPTIONS, **_INTERNAL)(function))


def inline(function: F) -> F:
    """A `kernel` that is always merged into its caller."""
    return cast(F, numba.njit(**_OPTIONS, **_INTERNAL, forceinline=True)(function))


def instruction(typer: Callable[..., Any]) -> Callable[..., Any]:
    """An operation written in LLVM instructions (a Numba intrinsic)."""
    return cast(Callable[..., Any], intrinsic(typer))


def entry(
    function: F, *examples: Any, strided: bool = False, nogil: bool = False, cache: bool = True
) -> F:
    """Compile `function` now, for the types of `examples`, and return its native entry point.

    The result skips Numba's dispatch, so a call is quick and can never start a compilation. It
    does not check types either: the caller must pass what it showed here. With `strided`, arrays
    may have any strides. The cache watches all that the module of `function` imports.
    """
    if numba.config.DISABLE_JIT:
        raise RuntimeError("wavetag's kernels exist only compiled: unset NUMBA_DISABLE_JIT")
    kinds = tuple(numba.typeof(example) for example in examples)
    if strided:
        kinds = tuple(k.copy(layout="A") if isinstance(k, numba.types.Array) else k for k in kinds)
    key = (function, kinds)
    if key not in _dispatchers:
        source = getattr(function, "py_func", function)
        dispatcher = numba.njit(
            **_OPTIONS, nogil=nogil, no_cfunc_wrapper=True, pipeline_class=PROGRAM
        )(source)
        if cache:
            with contextlib.suppress(OSError):  # there is no place for one
                dispatcher._cache = DigestCache(source)
        _dispatchers[key] = dispatcher
    collects = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects that live on, and each pass walks them
    try:
        return cast(F, _dispatchers[key].compile(kinds))
    finally:
        if collects:
            gc.enable()


_dispatchers: dict[tuple[Any, ...], Any] = {}
