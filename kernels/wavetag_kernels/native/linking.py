"""Compiling each kernel once.

Numba optimises every function together with all that it calls, and generates machine code for the
lot, at each level of the calls. That was two thirds of the first start. Here a kernel is only
translated, and its entry point links, optimises and generates the whole program in one go.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler


class _NoEngine:
    """A part has no machine code, and so no address at which to note its environment."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, *_: Any) -> None:
        pass


class _Part(codegen.JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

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
            callees = library._linking_libraries if isinstance(library, _Part) else []
            order = [library, *_callers_first(callees, seen), *order]
    return order


class _Program(codegen.JITCodeLibrary):
    def finalize(self) -> None:
        self._linking_libraries: list[Any] = _callers_first(self._linking_libraries, set())
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


def _compiler_into(kind: Any) -> Any:
    class Compiler(compiler.Compiler):
        def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
            library = kind(target.codegen(), "wavetag")
            library.enable_object_caching()
            super().__init__(typing, target, library, *rest)

    return Compiler


PART, PROGRAM = _compiler_into(_Part), _compiler_into(_Program)
