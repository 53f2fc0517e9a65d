"""A numba pipeline for functions that only compiled code calls.

numba would optimise each one and make machine code of it, with all that it calls, and then do so again inside each
of its callers. This leaves both to the entry point, which takes a quarter of the time.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from recipe_common.private_parts import require

require(JITCodeLibrary, "_optimize_final_module", "_finalize_final_module", "add_ir_module")
require(Compiler, "compile_extra")


class _Idle:
    """A code generator, for a library that has no machine code to hand an environment to."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _ForLinking(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.blocks and "alwaysinline" not in function.attributes and self.name in function.name:
                function.attributes.add("noinline")
        super().add_ir_module(module)


class HelperPipeline(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _ForLinking(_Idle(self.state.targetctx.codegen()), function.__name__)
        return super().compile_extra(function)
