"""Reading the per-CPU counters."""

import re
import struct

from recipe_ebpf.compiler import SOURCES
from recipe_ebpf.syscall import PERCPU_ARRAY, Map, MapShape

NAMES: list[tuple[str, str]] = re.findall(r"\tX\((\w+), (\w+)\)", (SOURCES / "counters.h").read_text())
SHAPE = MapShape("counters", PERCPU_ARRAY, 4, 8, len(NAMES))

Counters = dict[str, dict[str, int]]  # By group, then name.


def read_counters(counters: Map) -> Counters:
    groups: Counters = {}
    for number, (group, name) in enumerate(NAMES):
        by_cpu = counters.get(struct.pack("I", number)) or b""
        groups.setdefault(group, {})[name] = sum(memoryview(by_cpu).cast("Q"))
    return groups
