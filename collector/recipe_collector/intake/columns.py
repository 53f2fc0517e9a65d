"""Times, addresses and paths as the store holds them."""

import socket
from array import array
from collections.abc import Sequence
from datetime import datetime
from itertools import chain
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

MICROSECONDS_IN_A_DAY = 86_400 * 10**6
IPV4_MAPPED = bytes(10) + b"\xff\xff"
_MOST_ADDRESSES = 1 << 16
_LAST_SECOND = 49_000 * 86_400  # In 2104, near the end of the oldest server's dates.

Path = Annotated[tuple[int | None, ...], msgspec.Meta(max_length=255)]


class Paths(NamedTuple):
    """All their hops in a row. One that is not known is 0, which is no switch's ID."""

    hops: NDArray[np.uint64]
    ends: NDArray[np.int64]
    ids: NDArray[np.uint64]  # A hash of each; 0 for an empty one.


class _Addresses(dict[str, bytes]):
    """A plain lookup takes half the time of lru_cache's, and each event has two."""

    def __missing__(self, text: str) -> bytes:
        try:
            packed = (
                socket.inet_pton(socket.AF_INET6, text)
                if ":" in text
                else IPV4_MAPPED + socket.inet_pton(socket.AF_INET, text)
            )
        except (OSError, ValueError):
            raise ValueError(f"{text[:60]!r} is no IP address") from None
        if len(self) >= _MOST_ADDRESSES:
            self.clear()
        self[text] = packed
        return packed


address_bytes = _Addresses().__getitem__


def mix(state: NDArray[np.uint64], word: NDArray[Any]) -> NDArray[np.uint64]:
    """An event's ID comes from this, and tells a copy in any later release too."""
    product = (state ^ word.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    product = (product ^ product >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    return product ^ product >> np.uint64(32)


def sums(values: NDArray[np.uint64], ends: NDArray[Any]) -> NDArray[np.uint64]:
    return np.diff(np.concatenate([np.zeros(1, np.uint64), values.cumsum()])[np.concatenate([[0], ends])])


def flatten(paths: Sequence[Path | None]) -> Paths:
    given = [path or () for path in paths]
    lengths, hops = np.frombuffer(bytes(map(len, given)), np.uint8).astype(np.int64), list(chain.from_iterable(given))
    try:
        try:
            values = np.frombuffer(array("Q", hops), np.uint64)  # type: ignore[type-var]
        except TypeError:  # A hop is not known, which is rare.
            values = np.frombuffer(array("Q", [hop or 0 for hop in hops]), np.uint64)
    except OverflowError:
        raise ValueError("a switch ID is out of range") from None
    ends = lengths.cumsum()
    places = np.arange(len(values)) - np.repeat(ends - lengths, lengths)
    return Paths(values, ends, sums(mix(mix(values, np.ones(1)), places + 1), ends))


def microseconds(times: Sequence[datetime], corrections: NDArray[Any]) -> NDArray[np.uint64]:
    """Less so many seconds each."""
    seconds = np.fromiter(map(datetime.timestamp, times), float, len(times))
    if len(times) and not 0 <= seconds.min() <= seconds.max() < _LAST_SECOND:
        raise ValueError("its time is out of range")
    return np.clip(np.round(seconds * 1e6) - corrections * 1e6, 0, _LAST_SECOND * 1e6).astype(np.uint64)


def days_of(times: NDArray[np.uint64]) -> NDArray[np.uint16]:
    return (times // MICROSECONDS_IN_A_DAY).astype(np.uint16)
