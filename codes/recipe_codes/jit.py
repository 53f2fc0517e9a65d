"""One way to compile hot loops."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile a function that allocates nothing: its callers in Python own every array.

    That lets it run without reference counting, which would cost more than the work.
    """
    options = {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder can take the cache, so compile at each start.
        return numba.njit(**options)(function)
