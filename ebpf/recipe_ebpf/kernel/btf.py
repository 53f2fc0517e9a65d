"""Type information for programs and maps, so that xdpdump and bpftool can work with them.

BCC keeps its own to itself, as we load the instructions ourselves, and libbpf is not sure to be installed.
"""

import struct
from dataclasses import dataclass

_INT, _POINTER, _ARRAY, _STRUCT, _FUNCTION, _PROTOTYPE = 1, 2, 3, 4, 12, 13
_GLOBAL = 1
_MAGIC = 0xEB9F


@dataclass(frozen=True)
class Number:
    size: int


@dataclass(frozen=True)
class Array:
    element: "Type"
    count: int

    @property
    def size(self) -> int:
        return self.element.size * self.count


class Struct(tuple[str, tuple[tuple[str, "Type"], ...]]):
    """Its members follow one another without padding."""

    def __new__(cls, name: str, /, **members: "Type") -> "Struct":
        return super().__new__(cls, (name, tuple(members.items())))

    @property
    def size(self) -> int:
        return sum(member.size for _, member in self[1])


Type = Number | Array | Struct
U8, U16, U32, U64 = map(Number, (1, 2, 4, 8))


class Encoder:
    def __init__(self) -> None:
        self._types: list[bytes] = []
        self._names = b"\0"

    def _name(self, name: str) -> int:
        if not name:
            return 0
        self._names += name.encode() + b"\0"
        return len(self._names) - len(name) - 1

    def _append(self, name: str, kind: int, count: int, *words: int) -> int:
        self._types.append(struct.pack(f"{2 + len(words)}I", self._name(name), kind << 24 | count, *words))
        return len(self._types)

    def add(self, type_: Type) -> int:
        """Returns its ID."""
        if isinstance(type_, Number):
            return self._append(f"__u{8 * type_.size}", _INT, 0, type_.size, 8 * type_.size)
        if isinstance(type_, Array):
            return self._append("", _ARRAY, 0, 0, self.add(type_.element), self.add(U32), type_.count)
        words, offset = [], 0
        for name, member in type_[1]:
            words += [self._name(name), self.add(member), 8 * offset]
            offset += member.size
        return self._append(type_[0], _STRUCT, len(type_[1]), offset, *words)

    def add_function(self, name: str, context: Struct) -> int:
        pointer = self._append("", _POINTER, 0, self.add(context))
        prototype = self._append("", _PROTOTYPE, 1, self.add(U32), self._name("ctx"), pointer)
        return self._append(name, _FUNCTION, _GLOBAL, prototype)

    def __bytes__(self) -> bytes:
        types = b"".join(self._types)
        return struct.pack("HBB5I", _MAGIC, 1, 0, 24, 0, len(types), len(types), len(self._names)) + types + self._names
