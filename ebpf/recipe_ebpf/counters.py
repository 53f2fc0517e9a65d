"""Reading the per-CPU counters."""

import re
import struct

from recipe_ebpf.compiler import SOURCES
from recipe_ebpf.kernel.layout import U32, U64
from recipe_ebpf.kernel.syscall import PERCPU_ARRAY, Map, MapShape

NAMES: list[tuple[str, str]] = re.findall(r"\tX\((\w+), (\w+)\)", (SOURCES / "counters.h").read_text())
SHAPE = MapShape.of("counters", PERCPU_ARRAY, U32, U64, len(NAMES))

Counters = dict[str, dict[str, int]]  # By group, then name.


def read_counters(counters: Map, only: str | None = None) -> Counters:
    """All groups, or `only` one."""
    groups: Counters = {}
    for number, (group, name) in enumerate(NAMES):
        if only in (None, group):
            by_cpu = counters.get(struct.pack("I", number)) or b""
            groups.setdefault(group, {})[name] = sum(memoryview(by_cpu).cast("Q"))
    return groups
