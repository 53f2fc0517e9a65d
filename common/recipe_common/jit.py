"""How hot loops are compiled.

No compiled function allocates: its callers in Python own every array. So none needs reference
counting, which would cost more than the work.
"""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

# These two override private parts of numba, and refuse to load without them. Plain numba only takes longer to start.
_Cache: Any = None
_HELPER_OPTIONS: dict[str, Any] = {}
with suppress(ImportError, AttributeError):
    _Cache = import_module("recipe_common.jit_cache").Cache
with suppress(ImportError, AttributeError):
    _HELPER_OPTIONS["pipeline_class"] = import_module("recipe_common.jit_linking").HelperPipeline
IS_TUNED = bool(_Cache and _HELPER_OPTIONS)

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "_nrt": False}
CHECKS_BOUNDS = bool(numba.config.BOUNDSCHECK)  # With NUMBA_BOUNDSCHECK=1, as `make test-bounds` has it.

# Compiled code turns a mix of signed and unsigned integers into a float, unless one is cast.
signed = cast(Callable[[Any], int], np.int64)


def entry_point(function: Function) -> Function:
    """For a function that only Python calls. It is cached on disk, with all that it calls."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    if numba.config.DISABLE_JIT:
        return dispatcher
    with suppress(AttributeError):
        if _Cache and hasattr(dispatcher, "_cache"):
            dispatcher._cache = _Cache(function)
            return dispatcher
    with suppress(RuntimeError):  # No folder can take a cache.
        dispatcher.enable_caching()
    return dispatcher


def _helper(function: Function, is_inlined: bool) -> Function:
    function.is_compiled = True  # type: ignore[attr-defined]
    return register_jitable(no_cfunc_wrapper=True, forceinline=is_inlined, **_HELPER_OPTIONS, **_OPTIONS)(function)


def compiled(function: Function) -> Function:
    """For a function that compiled code calls. From Python it runs as plain Python.

    It is inlined: a call would copy every array of the tuples that it is given, and halve the decoder's speed.
    """
    return _helper(function, True)


def cold(function: Function) -> Function:
    """Like `compiled`, for rare and large work. It is called, and so stays out of its callers' loops."""
    return _helper(function, False)


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing_context: Any, address: Any) -> Any:
    """In compiled code: start to bring that address into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        how = [cgutils.int32_t(value) for value in (0, 3, 1)]  # To read, to keep, and as data.
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *(value.type for value in how)])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [pointer, *how])

    return numba.void(address), generate


@intrinsic  # type: ignore[untyped-decorator]
def load_acquire(typing_context: Any, address: Any) -> Any:
    """In compiled code: the 64-bit word there. No later read is done before this one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()), "acquire", 8)

    return numba.int64(address), generate


@intrinsic  # type: ignore[untyped-decorator]
def store_release(typing_context: Any, address: Any, value: Any) -> Any:
    """In compiled code: write a 64-bit word there, once every earlier read is done."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store_atomic(arguments[1], builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()), "release", 8)

    return numba.void(address, numba.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def store_word(typing_context: Any, address: Any, value: Any) -> Any:
    """In compiled code: write 64 bits there. The address need not be aligned."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[1], builder.inttoptr(arguments[0], ir.IntType(64).as_pointer()), align=1)

    return numba.void(address, numba.uint64), generate
