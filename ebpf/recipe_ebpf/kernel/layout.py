"""C types, laid out as a compiler would. One description gives a struct's bytes, its BTF and its numpy type."""

import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Any


@dataclass(frozen=True)
class Number:
    size: int
    is_signed: bool = False

    @property
    def alignment(self) -> int:
        return self.size


@dataclass(frozen=True)
class Array:
    element: "Type"
    count: int

    @property
    def size(self) -> int:
        return self.element.size * self.count

    @property
    def alignment(self) -> int:
        return self.element.alignment


class Struct:
    def __init__(self, name: str, /, **members: "Type") -> None:
        self.name, self.members, self.offsets, end = name, members, dict[str, int](), 0
        self.alignment: int = max(member.alignment for member in members.values())
        for member_name, member in members.items():
            self.offsets[member_name] = end + -end % member.alignment
            end = self.offsets[member_name] + member.size
        self.size: int = end + -end % self.alignment

    def span(self, member: str) -> slice:
        return slice(self.offsets[member], self.offsets[member] + self.members[member].size)

    @cached_property
    def _format(self) -> struct.Struct:
        """A member that is no number is plain bytes."""
        codes = (
            {1: "b", 2: "h", 4: "i", 8: "q"}[one.size].translate({} if one.is_signed else _UNSIGNED)
            if isinstance(one, Number)
            else f"{one.size}s"
            for one in self.members.values()
        )
        ends = [self.span(member).stop for member in self.members]
        gaps = (start - end for start, end in zip([*self.offsets.values(), self.size][1:], ends, strict=True))
        return struct.Struct("=" + "".join(f"{code}{gap}x" for code, gap in zip(codes, gaps, strict=True)))

    @cached_property
    def _zeros(self) -> dict[str, Any]:
        return {name: 0 if isinstance(one, Number) else b"" for name, one in self.members.items()}

    def pack(self, **values: Any) -> bytes:
        """A member that is not given is zero, and one that the struct lacks is an error."""
        return self._format.pack(*(self._zeros | values).values())

    def unpack(self, data: bytes) -> dict[str, Any]:
        return dict(zip(self.members, self._format.unpack(data), strict=True))


Type = Number | Array | Struct
U8, U16, U32, U64 = map(Number, (1, 2, 4, 8))
S8, S64 = Number(1, True), Number(8, True)
_UNSIGNED = str.maketrans("bhiq", "BHIQ")
