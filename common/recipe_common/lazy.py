"""Package exports that load on first use, so that commands start fast."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def exports(package: str, homes: Mapping[str, list[str]]) -> Callable[[str], Any]:
    """A module `__getattr__` for `homes`, which lists the names that each module exports. A dot starts a submodule."""

    def find(name: str) -> Any:
        for module, names in homes.items():
            if name in names:
                return getattr(import_module(module, package), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
