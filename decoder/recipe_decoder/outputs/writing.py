"""Numbers, times, addresses and set texts, written by compiled code.

Each writer takes a place in `out` and returns the next. It may spoil up to seven bytes beyond that.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Bytes, Ints, Word, Words
from recipe_common.jit import CHECKS_BOUNDS, compiled, signed, store_word

_THREE_DIGITS = np.array([f"{number:03}" for number in range(1000)], "S8").view(np.int64)
_SECOND_BYTES = len("2026-03-01T14:02:00.")


class Texts(NamedTuple):
    """Each starts at a whole word."""

    starts: Ints
    lengths: Ints
    words: Words


def texts_of(texts: Iterable[str]) -> Texts:
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    padded = [text + bytes(-len(text) % 8) for text in encoded]
    starts = np.cumsum([0, *map(len, padded)], dtype=np.int64) // 8
    return Texts(starts, np.array(list(map(len, encoded)), np.int64), np.frombuffer(b"".join(padded), np.uint64).copy())


@compiled
def _word(out: Bytes, at: int, word: Word) -> None:
    if CHECKS_BOUNDS:
        out[at + 7] = 0
    store_word(out.ctypes.data + np.uint64(at), np.uint64(word))


@compiled
def text(out: Bytes, at: int, texts: Texts, number: int) -> int:
    first = texts.starts[np.uint64(number)]
    for place in range(texts.starts[np.uint64(number + 1)] - first):
        _word(out, at + 8 * place, texts.words[np.uint64(first + place)])
    return at + texts.lengths[np.uint64(number)]


@compiled
def byte(out: Bytes, at: int, value: int) -> int:
    out[np.uint64(at)] = value
    return at + 1


@compiled
def _digits(out: Bytes, at: int, value: int, count: int) -> int:
    """Up to three."""
    _word(out, at, _THREE_DIGITS[np.uint64(value)] >> 8 * (3 - count))
    return at + count


@compiled
def _below_1000(out: Bytes, at: int, value: int) -> int:
    return _digits(out, at, value, 1 + (value > 9) + (value > 99))


@compiled
def number(out: Bytes, at: int, value: Word) -> int:
    rest, scale, thousand = np.uint64(value), np.uint64(1), np.uint64(1000)
    if rest < thousand:
        return _below_1000(out, at, signed(rest))
    if rest < thousand * thousand:
        return _digits(out, _below_1000(out, at, signed(rest // thousand)), signed(rest % thousand), 3)
    while rest // scale >= thousand:
        scale *= thousand
    at = _below_1000(out, at, signed(rest // scale))
    while scale > 1:
        scale //= thousand
        at = _digits(out, at, signed(rest // scale % thousand), 3)
    return at


@compiled
def _second(out: Bytes, at: int, seconds: int) -> None:
    days, seconds = divmod(seconds, 86_400)
    # Count from 1 March of year 0, so that a leap day is the last of its year, and of its century.
    century, quarter_days = divmod(4 * (days + 719_468) + 3, 146_097)
    year, quarter_days = divmod(quarter_days | 3, 1461)
    month, fifth_days = divmod(5 * (quarter_days // 4) + 2, 153)
    at = number(out, at, 100 * century + year + (month >= 10))
    for separator, value in (
        (ord("-"), (month + 2) % 12 + 1),
        (ord("-"), fifth_days // 5 + 1),
        (ord("T"), seconds // 3600),
        (ord(":"), seconds // 60 % 60),
        (ord(":"), seconds % 60),
    ):
        at = _digits(out, byte(out, at, separator), value, 2)
    byte(out, at, ord("."))


def new_clock() -> Words:
    """For `time`: the second that it wrote last, and its text."""
    return np.array([2**64 - 1, 0, 0, 0, 0], np.uint64)


@compiled
def time(out: Bytes, at: int, time_ns: int, clock: Words) -> int:
    seconds, microseconds = divmod(np.uint64(time_ns) // np.uint64(1000), np.uint64(10**6))
    if seconds != clock[0]:
        clock[0] = seconds
        _second(clock.view(np.uint8), 8, signed(seconds))
    for place in range(3):
        _word(out, at + 8 * place, clock[1 + place])
    milliseconds, rest = divmod(microseconds, np.uint64(1000))
    at = _digits(out, _digits(out, at + _SECOND_BYTES, signed(milliseconds), 3), signed(rest), 3)
    return byte(out, at, ord("Z"))


@compiled
def _octet(upper: Word, lower: Word, place: int) -> int:
    return signed(upper if place < 8 else lower) >> 8 * (place & 7) & 0xFF


@compiled
def _group(upper: Word, lower: Word, place: int) -> int:
    return _octet(upper, lower, 2 * place) << 8 | _octet(upper, lower, 2 * place + 1)


@compiled
def _hexadecimal(out: Bytes, at: int, value: int) -> int:
    for shift in (12, 8, 4, 0):
        if value >> shift or not shift:
            digit = value >> shift & 15
            at = byte(out, at, digit + (ord("0") if digit < 10 else ord("a") - 10))
    return at


@compiled
def is_ipv4(upper: Word, lower: Word) -> bool:
    return not upper and signed(lower) & 0xFFFFFFFF == 0xFFFF0000


@compiled
def address(out: Bytes, at: int, upper: Word, lower: Word) -> int:
    if is_ipv4(upper, lower):
        for place in range(12, 16):
            at = byte(out, _below_1000(out, at, _octet(upper, lower, place)), ord("."))
        return at - 1
    # RFC 5952: the first of the longest runs of two or more zero groups becomes "::".
    gap_start = gap_end = run = 0
    for place in range(8):
        run = 0 if _group(upper, lower, place) else run + 1
        if run > max(1, gap_end - gap_start):
            gap_start, gap_end = place + 1 - run, place + 1
    for place in range(8):
        if place == gap_start and gap_end:
            at = byte(out, byte(out, at, ord(":")), ord(":"))
        elif not gap_start <= place < gap_end:
            at = at if place in (0, gap_end) else byte(out, at, ord(":"))
            at = _hexadecimal(out, at, _group(upper, lower, place))
    return at
