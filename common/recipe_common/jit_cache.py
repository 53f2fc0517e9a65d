"""numba's disk cache, made fit for an installed product. numba has no public way; the tests would notice a change.

By itself it watches only the file of the function that Python calls, ignores a folder that it may only read, and
compiles in silence.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import EnumMeta
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite.binding
import numpy as np
from numba.core import caching, codegen, config
from numba.core.runtime import rtsys

from recipe_common.console import progress
from recipe_common.private_parts import require

require(caching.CompileResultCacheImpl, "_locator_classes")
require(caching.FunctionCache, "_impl_class", "_load_overload")
require(codegen.JITCodeLibrary, "_get_module_for_linking")

_OUR_PACKAGES = "recipe_"


@cache
def _source(file: str) -> bytes:
    return Path(file).read_bytes()


def _constant(value: object) -> bytes | None:
    """The bytes of a value that numba builds into the code that reads it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tobytes()
    if isinstance(value, tuple):
        return b",".join(_constant(member) or b"" for member in value)
    return repr(value).encode() if isinstance(value, int | float | str) else None


def _dependencies(module: ModuleType, seen: set[str]) -> Iterator[bytes]:
    """Its source, its constants wherever they come from, and the same for the modules whose code it can call."""
    seen.add(module.__name__)
    yield _source(str(module.__file__))
    for name, value in list(vars(module).items()):
        if name.startswith("__"):
            continue
        yield _constant(value) or b""
        is_code = getattr(value, "is_compiled", False) is True or isinstance(value, EnumMeta) or hasattr(value, "_defn")
        home = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__) if is_code else None
        is_ours = home and home.__name__.startswith(_OUR_PACKAGES) and not hasattr(home, "__path__")
        if home and is_ours and home.__name__ not in seen:
            yield from _dependencies(home, seen)


class _BesideTheSource(caching.InTreeCacheLocator):  # type: ignore[misc]
    def ensure_cache_path(self) -> None:
        """It is only read."""


class _PreparedFiles(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_BesideTheSource,)


class _PreparedCache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _PreparedFiles


def _keep_only_names(library: Any) -> None:
    """Beside the machine code, numba would store and parse all of it again as bitcode, for callers in compiled code."""
    names = (function.name for function in library.get_defined_functions())
    module = llvmlite.binding.parse_assembly("\n".join(f'@"{name}" = global i8 0' for name in names))
    library._get_module_for_linking = lambda: module


@cache
def _announce(is_kept: bool) -> None:
    kept = "it is kept for the next time" if is_kept else "to keep it, run `recipe-decoder prepare` as root"
    progress(f"compiling for this processor, which can take a minute; {kept}")


class Cache(caching.NullCache):  # type: ignore[misc]
    """Reads what was prepared beside the source, and otherwise uses the first folder that it may write."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._prepared, self._writable = _PreparedCache(function), None
        with suppress(RuntimeError):  # No folder can take it.
            self._writable = caching.FunctionCache(function)
        sources = _dependencies(sys.modules[function.__module__], set())
        stamp = hashlib.sha256(b"\0".join(sources)).hexdigest() + "checked" * bool(config.BOUNDSCHECK)
        for place in filter(None, (self._prepared, self._writable)):
            require(place._cache_file, "_source_stamp")
            place._cache_file._source_stamp = stamp

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        for place in filter(None, (self._prepared, self._writable)):
            with suppress(PermissionError):
                # The public call first sets up the whole compiler, which takes longer than all the rest of a start.
                if found := place._load_overload(signature, context):
                    return found
        _announce(self._writable is not None)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._writable:
            _keep_only_names(result.library)
            with suppress(OSError):  # A full disk only costs time.
                self._writable.save_overload(signature, result)
