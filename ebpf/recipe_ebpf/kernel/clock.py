"""The clock by which BPF programs stamp packets. A time namespace shifts a process's clock, but not theirs."""

import struct
import time

from recipe_ebpf.kernel.layout import U64
from recipe_ebpf.kernel.syscall import XDP, Map, MapShape, Program

_INSTRUCTION = struct.Struct("BBhi")  # The operation, its source and target register, an offset and a value.
_READINGS = 5
_EMPTY_FRAME = bytes(64)


def _clock_reader(result: Map) -> Program:
    instructions = (
        (0x85, 0x00, 0, 5),  # r0 = bpf_ktime_get_ns()
        (0x18, 0x21, 0, result.fd),  # r1 = the map's only value
        (0x00, 0x00, 0, 0),
        (0x7B, 0x01, 0, 0),  # *r1 = r0
        (0xB7, 0x00, 0, 0),  # return 0
        (0x95, 0x00, 0, 0),
    )
    return Program.load("recipe_clock", XDP, b"".join(_INSTRUCTION.pack(*one) for one in instructions), "GPL", [])


class KernelClock:
    """It asks the kernel, since /proc tells only the offsets of this process's children."""

    def __init__(self) -> None:
        result = Map.create(MapShape.single("clock", U64))
        reader, least, most = _clock_reader(result), -(2**63), 2**63
        for _ in range(_READINGS):
            before = time.monotonic_ns()
            reader.test_run(_EMPTY_FRAME)
            after = time.monotonic_ns()
            stamp = int.from_bytes(result.get(bytes(4)) or b"", "little")
            least, most = max(least, stamp - after), min(most, stamp - before)
        # It must not run ahead, or packets would come from before a time that was thought complete.
        self._offset_ns = 0 if least <= 0 <= most else least

    def now_ns(self) -> int:
        return time.monotonic_ns() + self._offset_ns
