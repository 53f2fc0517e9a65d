"""Keeping numba's disk cache fresh. By itself it watches only the file of the function that Python calls."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from enum import EnumMeta
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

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


def watch_dependencies(dispatcher: Any, function: Callable[..., Any]) -> None:
    stamp = hashlib.sha256(b"\0".join(_dependencies(sys.modules[function.__module__], set()))).hexdigest()
    dispatcher._cache._cache_file._source_stamp = stamp  # numba has no public way; a test would notice a change.
