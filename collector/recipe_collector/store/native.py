"""Columns in ClickHouse's Native format, which is little more than their bytes. Its clients want rows or pandas."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from recipe_collector.errors import StoreError

_DATES = ("day", "received")


@lru_cache(maxsize=4096)
def _count(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _count(number >> 7)


def _strings(values: list[bytes]) -> bytes:
    return b"".join([_count(len(value)) + value for value in values])


def type_name(kind: np.dtype[Any]) -> str:
    if kind.kind == "V":
        return f"FixedString({kind.itemsize})"
    if kind.kind not in "ui":
        raise TypeError(f"the store has no column type for {kind}")
    return f"{'UInt' if kind.kind == 'u' else 'Int'}{8 * kind.itemsize}"


_NUMBERS = {type_name(np.dtype(code)).encode(): np.dtype(code) for code in ("u1", "u2", "u4", "u8", "i2", "i4", "i8")}


def _column(name: str, values: Any) -> tuple[str, bytes]:
    if isinstance(values, list):
        return "String", _strings(values)
    if isinstance(values, tuple):
        return "Array(UInt64)", b"".join(part.tobytes() for part in values)
    return "Date" if name in _DATES else type_name(values.dtype), values.tobytes()


def encode_block(columns: Mapping[str, Any], rows: int) -> bytes:
    """A column is a numpy array, a list of bytes, or for arrays their ends and their values."""
    parts = [_count(len(columns)), _count(rows)]
    for name, values in columns.items():
        kind, data = _column(name, values)
        parts += [_strings([name.encode(), kind.encode()]), data]
    return b"".join(parts)


def _read_count(data: bytes, at: int) -> tuple[int, int]:
    number = shift = 0
    while data[at] & 0x80:
        number, shift, at = number | (data[at] & 0x7F) << shift, shift + 7, at + 1
    return number | data[at] << shift, at + 1


def _read_strings(data: bytes, at: int, rows: int) -> tuple[Any, int]:
    values = np.empty(rows, object)
    for row in range(rows):
        size, at = _read_count(data, at)
        values[row], at = data[at : at + size], at + size
    return values, at


def _read_column(data: bytes, at: int, kind: bytes, rows: int) -> tuple[Any, int]:
    if kind == b"String":
        return _read_strings(data, at, rows)
    if kind in _NUMBERS:
        values = np.frombuffer(data, _NUMBERS[kind], rows, at)
        return values, at + values.nbytes
    if kind != b"Array(UInt64)":
        raise StoreError(f"the store gave a column of the unknown type {kind.decode(errors='replace')[:60]}")
    ends = np.frombuffer(data, np.int64, rows, at)
    values = np.frombuffer(data, np.uint64, int(ends[-1]) if rows else 0, at + ends.nbytes)
    return (np.diff(ends, prepend=0), values), at + ends.nbytes + values.nbytes


def decode_blocks(data: bytes) -> list[Any]:
    """Columns of integers, of strings, or of arrays, which come as their lengths and values. None if no row does."""
    blocks, at = [], 0
    while at < len(data):
        width, at = _read_count(data, at)
        rows, at = _read_count(data, at)
        block: list[Any] = []
        for _ in range(width):
            (_, kind), at = _read_strings(data, at, 2)
            column, at = _read_column(data, at, kind, rows)
            block.append(column)
        blocks += [block] if rows else []
    return [
        tuple(map(np.concatenate, zip(*parts, strict=True))) if isinstance(parts[0], tuple) else np.concatenate(parts)
        for parts in zip(*blocks, strict=True)
    ]


def decode_rows(data: bytes) -> list[tuple[Any, ...]]:
    """Of integers and bytes."""
    return list(zip(*(column.tolist() for column in decode_blocks(data)), strict=True))
