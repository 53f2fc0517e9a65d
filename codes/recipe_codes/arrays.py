"""Names for the array types in use."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Blocks = NDArray[np.uint16]
Words = NDArray[np.uint64]
Records = NDArray[Any]  # A structured array.
Record = Any  # One element of such an array, by reference, in compiled code.
Word = Any  # An unsigned 64-bit integer in compiled code.
Objective = Callable[[Floats], tuple[float, Floats]]  # A value and its gradient.
