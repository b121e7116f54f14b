"""How functions are compiled: the options, in one place."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic, typeof_impl

from wavetag_kernels.native import plain
from wavetag_kernels.native.cache import index_of
from wavetag_kernels.native.linking import OPTIONS, PIECE, program
from wavetag_kernels.native.parts import Part, are_pending, compiling, leading, linked

F = TypeVar("F", bound=Callable[..., Any])

_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": PIECE}


# Numba compiles a function again for each constant that it is called with. This hides a constant.
variable = cast(Callable[[int], int], np.int64)
# For an index under 2³². Compiled code need not then test whether it counts from the end.
unsigned = cast(Callable[[int], int], np.int64 if numba.config.DISABLE_JIT else np.uint32)


class _Kernel:
    """It becomes a dispatcher only when a caller is compiled, so a warm start makes none."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.py_func, self._options = function, options

    @functools.cached_property
    def _numba_type_(self) -> Any:
        self._dispatcher = numba.njit(**OPTIONS, **_INTERNAL, **self._options)(self.py_func)
        return numba.typeof(self._dispatcher)  # which refers to it only weakly


def _compiled(function: F, **options: Any) -> F:
    if numba.config.DISABLE_JIT:
        return cast(F, plain.with_compiled_arithmetic(function))
    return cast(F, _Kernel(function, options))


def kernel(function: F) -> F:
    """A function for compiled callers only. Python reaches it through `entry`."""
    return _compiled(function)


def inline(function: F) -> F:
    """A `kernel` that is always merged into its caller."""
    return _compiled(function, forceinline=True)


def shared(function: F) -> F:
    """An `inline` that Python may call too, uncompiled. It can call only others of its kind."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = inline(function)
    typeof_impl.register(kind := type(function.__name__, (functools.partial,), {}))(
        lambda *_: numba.typeof(compiled)
    )
    return cast(F, functools.update_wrapper(kind(function), function))


def part(**examples: Any) -> Callable[[F], F]:
    """A `kernel` with machine code of its own, for one set of types: those of its annotations, and
    for arrays of numbers, those of the `examples`."""

    def declare(function: F) -> F:
        if numba.config.DISABLE_JIT:
            return kernel(function)
        return cast(F, Part(function, examples).caller())

    return declare


def instruction(typer: Callable[..., Any], *details: Any) -> Callable[..., Any]:
    """An operation written in LLVM instructions (a Numba intrinsic). Without the compiler it is
    the function of its name in `plain`, which takes the `details` first."""
    if numba.config.DISABLE_JIT:
        return functools.partial(getattr(plain, typer.__name__), *details)
    return cast(Callable[..., Any], intrinsic(typer))


def entry(
    function: F, *examples: Any, strided: bool = False, nogil: bool = False, cache: bool = True
) -> F:
    """Compile `function` now, for the types of `examples`, and return its native entry point.

    The result skips Numba's dispatch, so a call is quick and can never start a compilation. It
    does not check types either: a function has one set, the first that it was shown here. With
    `strided`, arrays in C's order may have any strides. The cache watches all that the module of
    `function` imports.
    """
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(kernel(function))
    source = getattr(function, "py_func", function)
    if source in _ready:
        return cast(F, _ready[source])
    with compiling:
        if source not in _programs:
            kinds = tuple(numba.typeof(example) for example in examples)
            if strided:
                kinds = tuple(
                    k.copy(layout="A") if getattr(k, "layout", "") == "C" else k for k in kinds
                )
            _programs[source] = program(source, cache, nogil=nogil), kinds
        (dispatcher, kinds), module = _programs[source], source.__module__
        index = None if dispatcher.overloads else index_of(dispatcher)
        lead = leading(module, lambda: bool(index and not index.exists()))
        with linked(module, lead):
            compiled = dispatcher.compile(kinds)
        if not are_pending():
            _ready[source] = compiled
        return cast(F, compiled)


_programs: dict[Any, tuple[Any, tuple[Any, ...]]] = {}
_ready: dict[Any, Any] = {}  # entry points whose parts are all in place
