"""Kernels that are compiled and cached on their own, and called through a pointer.

Every mode then shares their machine code, and on a first start each core compiles some. Processes
share out the work through a lock for each part. `python -m` with the leader's id and the parts'
modules is such a helper.
"""

import contextlib
import ctypes
import functools
import importlib
import inspect
import os
import subprocess
import sys
import threading
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from wavetag_kernels.cores import usable_cores
from wavetag_kernels.native.cache import DigestCache, folder_of, index_of, is_unchanged, sources_of
from wavetag_kernels.native.linking import live_to_compile, program
from wavetag_kernels.native.turns import turn
from wavetag_kernels.records import Records

_SCALARS = {float: types.float64, Any: types.float64, int: types.int64, bool: types.boolean}
_MOST_HELPERS = 3  # each takes 300 MB


@functools.cache
def _kind_of(hint: Any) -> Any:
    if hint is type(None):
        return types.none
    if typing.get_origin(hint) is Records:
        return types.Array(_kind_of(*typing.get_args(hint)), 1, "C")
    if hasattr(hint, "DTYPE"):
        return numba.from_dtype(hint.DTYPE)
    if typing.get_origin(hint) is tuple:
        return types.BaseTuple.from_types([_kind_of(item) for item in typing.get_args(hint)])
    if hasattr(hint, "_fields"):
        fields = typing.get_type_hints(hint).values()
        return types.BaseTuple.from_types([_kind_of(item) for item in fields], hint)
    return _SCALARS[hint]


class Part:
    def __init__(self, function: Callable[..., Any], examples: dict[str, Any]) -> None:
        hints, self.module = typing.get_type_hints(function), function.__module__
        kinds = (
            numba.typeof(examples[name]) if name in examples else _kind_of(hints[name])
            for name in inspect.signature(function).parameters
        )
        self._function, self._signature = function, _kind_of(hints["return"])(*kinds)
        self._symbol, self._address = f"{self.module}.{function.__name__}", ctypes.c_void_p()
        self._dispatcher: Any = None
        llvm.add_symbol(self._symbol, ctypes.addressof(self._address))
        _parts.append(self)

    def caller(self) -> Any:
        """What compiled code calls. Numba checks and converts the arguments."""
        result, kinds = self._signature.return_type, self._signature.args

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            module, convention = builder.module, context.call_conv
            pointer = convention.get_function_type(result, kinds).as_pointer()
            slot = module.globals.get(self._symbol) or ir.GlobalVariable(
                module, pointer, self._symbol
            )
            status, value = convention.call_function(
                builder, builder.load(slot), result, kinds, args
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        def typer(*_: Any) -> Any:
            return self._signature, emit

        names = ["_context", *inspect.signature(self._function).parameters]
        plain = (inspect.Parameter(n, inspect.Parameter.POSITIONAL_OR_KEYWORD) for n in names)
        typer.__signature__ = inspect.Signature(list(plain))  # type: ignore[attr-defined]
        typer.__name__ = self._function.__name__
        call = intrinsic(typer)
        call.py_func = self._function
        return call

    @property
    def _compiler(self) -> Any:
        self._dispatcher = self._dispatcher or program(self._function, no_cpython_wrapper=True)
        return self._dispatcher

    @property
    def is_compiled(self) -> bool:
        return bool(self._address or ((index := index_of(self._compiler)) and index.exists()))

    def load(self, wait: bool) -> None:
        """Without `wait`, only if nobody has compiled it or is doing so."""
        if self._address:
            return
        index = None if DigestCache.on_miss else index_of(self._compiler)
        with turn(index and index.with_suffix(".lock"), lambda: not self.is_compiled, wait) as ours:
            if not (ours or wait):
                return
            self._compiler.compile(self._signature)
        done = self._compiler.overloads[self._signature.args]
        self._address.value = done.library.get_pointer_to_function(done.fndesc.llvm_func_name)


def parts_of(module: str) -> list[Part]:
    """Of all that it imports. Callers come first: they are the larger."""
    modules = sources_of(module) if is_unchanged(module) else {part.module for part in _parts}
    return [part for part in reversed(_parts) if part.module in modules]


def _lock_of(module: str) -> Path | None:
    with contextlib.suppress(OSError):
        return folder_of(module) / "compiling.lock"
    return None


@contextlib.contextmanager
def leading(module: str, lacks_entry: Callable[[], bool] = lambda: False) -> Iterator[None]:
    """Of the processes that start cold on one cache, one compiles and has helpers. The others wait
    here until its work is there."""

    def missing() -> list[Part]:
        return [part for part in parts_of(module) if not part.is_compiled]

    def is_needed() -> bool:
        return bool(lacks_entry() or missing())

    with contextlib.ExitStack() as stack:
        if is_needed() and stack.enter_context(turn(_lock_of(module), is_needed)):
            parts = missing()
            modules = {part.module for part in parts}
            command = [sys.executable, "-P", "-m", __name__, str(os.getpid()), *modules]
            for _ in range(min(usable_cores() - 1, len(parts) // 2, _MOST_HELPERS)):
                with contextlib.suppress(OSError):  # what a helper fails at is compiled here
                    quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                    stack.callback(stack.enter_context(subprocess.Popen(command, **quiet)).kill)
        yield


@contextlib.contextmanager
def linked(module: str, lead: contextlib.AbstractContextManager[None]) -> Iterator[None]:
    """The module's parts are ready when the outermost such block ends. Call none before then.

    Only that block enters its `lead`.
    """
    with compiling:
        wanted = [part for part in parts_of(module) if not part._address]
        if _pending:
            _pending[0] += wanted
            yield
            return
        _pending.append(wanted)
        try:
            with lead:
                yield
                for wait in (False, True):
                    for part in wanted:
                        part.load(wait)
        finally:
            _pending.clear()


def are_pending() -> bool:
    return bool(_pending)


def help_compile(parent: int, modules: list[str]) -> None:
    """It stops when its parent has ended, which may be before it has begun."""
    live_to_compile()
    for module in modules:
        importlib.import_module(module)
    for part in reversed(_parts):
        if os.getppid() == parent:
            part.load(wait=False)


_parts: list[Part] = []
_pending: list[list[Part]] = []
# One thread compiles at a time. A fork waits for it too, or its child would inherit half the work.
compiling = threading.RLock()
os.register_at_fork(
    before=compiling.acquire, after_in_parent=compiling.release, after_in_child=compiling.release
)

if __name__ == "__main__":
    own = importlib.import_module("wavetag_kernels.native.parts")
    own.help_compile(int(sys.argv[1]), sys.argv[2:])
