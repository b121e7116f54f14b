"""Compiling each kernel once.

Numba optimises every function together with all that it calls, and generates machine code for the
lot, at each level of the calls. Here a kernel is only
translated, and its entry point links, optimises and generates the whole program in one go.
"""

import atexit
import contextlib
import functools
import gc
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import base, codegen, compiler, entrypoints, postproc, transforms, types
from numba.core.typed_passes import IRLegalization, NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

import wavetag_kernels
from wavetag_kernels.native.cache import DigestCache

# Without Numba's runtime a kernel that allocates does not compile, and arrays carry no reference
# counts. Of the fast-math flags only fused multiply-add is safe: the others delete NaN checks or
# reorder the subtractions that keep large coordinates exact.
OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
_YOUNG_OBJECTS, _NEVER = 20_000, 10**9  # fewer would leave more garbage among the old


class _NoEngine:
    """A piece has no machine code, and so no address at which to note its environment."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, *_: Any) -> None:
        pass


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """They are optimised once, with the whole program."""
        module.data_layout = self._codegen._data_layout


class _Piece(_Library):
    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _name: str) -> int:
        return 0


def _callers_first(libraries: list[Any], seen: set[Any]) -> list[Any]:
    """The linker takes a function only once something calls it."""
    order: list[Any] = []
    for library in libraries:
        if library not in seen:
            seen.add(library)
            callees = library._linking_libraries if isinstance(library, _Piece) else []
            order = [library, *_callers_first(callees, seen), *order]
    return order


class _Program(_Library):
    def finalize(self) -> None:
        self._linking_libraries: list[Any] = _callers_first(self._linking_libraries, set())
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def _get_module_for_linking(self) -> Any:
        """Nothing links to a program, so its cache needs only the names of its functions. Their
        bodies would take longer to load than the machine code does."""
        module = self._final_module
        names = (
            [v.name for v in values if not v.is_declaration and v.linkage != llvm.Linkage.internal]
            for values in (module.functions, module.global_variables)
        )
        lines = (f'@"{name}" = global i8 0' for own in names for name in own)
        return llvm.parse_assembly("\n".join(lines))


def _compiler_into(kind: Any) -> Any:
    class Compiler(compiler.Compiler):
        def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
            library = kind(target.codegen(), "wavetag")
            library.enable_object_caching()
            super().__init__(typing, target, library, *rest)

        def define_pipelines(self) -> Any:
            """Less the passes for array expressions, for releasing variables, which own nothing
            here, and for closures where there is none."""
            (manager,) = super().define_pipelines()
            idle = {NopythonRewrites, IRLegalization}
            code = self.state.func_id.func.__code__
            if not any(isinstance(constant, type(code)) for constant in code.co_consts):
                idle.add(InlineClosureLikes)
            manager.passes = [step for step in manager.passes if step[0] not in idle]
            manager.finalize()
            return [manager]

    return Compiler


PIECE, _PROGRAM = _compiler_into(_Piece), _compiler_into(_Program)


def program(function: Callable[..., Any], cache: bool = True, **options: Any) -> Any:
    """A dispatcher that makes machine code."""
    compile_it = numba.njit(**OPTIONS, **options, no_cfunc_wrapper=True, pipeline_class=_PROGRAM)
    dispatcher = compile_it(function)
    if cache:
        with contextlib.suppress(OSError):  # there is no place for one
            dispatcher._cache = DigestCache(function)
    return dispatcher


@functools.cache
def take_over_numba() -> None:
    """For a process of our own, in which nothing else is compiled.

    Numba would import every package that extends it, such as uproot's awkward, at 60 MB. It would
    work out again what it can remember, such as the type of each `+`, and after each pass it would
    find every variable's lifetime, which only generators and the releasing of variables need.
    """
    entrypoints._already_initialized = True
    resolve, known = types.BaseFunction.get_call_type, dict[Any, Any]()
    analyse = postproc.PostProcessor.run

    def remembering(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or (key := (function, *arguments)) not in known:
            signature = resolve(function, context, arguments, keywords)
            return signature if keywords else known.setdefault(key, signature)
        return known[key]

    def tidying(processor: Any, emit_dels: bool = False, extend_lifetimes: bool = False) -> None:
        code = processor.func_ir
        if emit_dels or code.is_generator:
            analyse(processor, emit_dels, extend_lifetimes)
            return
        code.blocks, code.generator_info = transforms.canonicalize_cfg(code.blocks), None
        code.variable_lifetime = postproc.VariableLifetime(code.blocks)  # found when asked for

    types.BaseFunction.get_call_type, postproc.PostProcessor.run = remembering, tidying
    base.BaseContext.get_abi_sizeof = functools.cache(base.BaseContext.get_abi_sizeof)
    types.Record.__repr__ = functools.cache(types.Record.__repr__)


def live_to_compile() -> None:
    """For a process that then ends. The compiler keeps most of what it makes, so to search that
    for garbage again and again, and once more at the exit, would take a sixth of the time."""
    take_over_numba()
    gc.set_threshold(_YOUNG_OBJECTS, _NEVER)
    atexit.register(gc.freeze)


if wavetag_kernels.is_own_process:
    take_over_numba()
