"""Type information for programs and maps, so that xdpdump and bpftool can work with them.

BCC keeps its own to itself, as we load the instructions ourselves, and libbpf is not sure to be installed.
"""

import struct

from recipe_ebpf.kernel.layout import U32, Array, Number, Struct, Type

_INT, _POINTER, _ARRAY, _STRUCT, _FUNCTION, _PROTOTYPE = 1, 2, 3, 4, 12, 13
_GLOBAL = 1
_MAGIC = 0xEB9F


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
        words = []
        for name, member in type_.members.items():
            words += [self._name(name), self.add(member), 8 * type_.offsets[name]]
        return self._append(type_.name, _STRUCT, len(type_.members), type_.size, *words)

    def add_function(self, name: str, context: Struct) -> int:
        pointer = self._append("", _POINTER, 0, self.add(context))
        prototype = self._append("", _PROTOTYPE, 1, self.add(U32), self._name("ctx"), pointer)
        return self._append(name, _FUNCTION, _GLOBAL, prototype)

    def __bytes__(self) -> bytes:
        types = b"".join(self._types)
        return struct.pack("HBB5I", _MAGIC, 1, 0, 24, 0, len(types), len(types), len(self._names)) + types + self._names
