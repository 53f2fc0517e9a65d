"""The switch and the sink: specialised for a code, given their maps, and loaded."""

from collections.abc import Iterable
from dataclasses import asdict
from functools import lru_cache

from recipe_codes.code import Code
from recipe_ebpf import counters, wire
from recipe_ebpf.compiler import SOURCES, Template, compile_program
from recipe_ebpf.installed import LAYOUT, LOW_PORTS, SINK, SWITCH, Installed, settings_map
from recipe_ebpf.scope import scope_defines, scope_maps
from recipe_ebpf.settings import MAX_MTU, Mode
from recipe_ebpf.syscall import ARRAY, HASH, LRU_HASH, NO_PREALLOC, RINGBUF, Map, MapShape

SLOTS = (
    "settings",
    "counters",
    "table",
    "low_ports",
    "ports",
    "narrowest",
    "reports",
    "sampled",
    "scope_prefixes",
    "scope_ports",
)
MAX_PORTS = 4096
RING_BYTES = 8 << 20

_PORTS = MapShape("low_ports", ARRAY, 4, 8, LOW_PORTS), MapShape("ports", HASH, 4, 8, MAX_PORTS, NO_PREALLOC)
_NARROWEST = MapShape("narrowest", ARRAY, 4, 16, 1)
_REPORTS = MapShape("reports", RINGBUF, 0, 0, RING_BYTES)
_SAMPLED = MapShape("sampled", LRU_HASH, wire.FLOW.itemsize, 16, 16_384)


def _code_defines(code: Code) -> dict[str, object]:
    return scope_defines(code.scope) | {"SALT": f"{code.salt:#x}ULL"}


def compile_switch(
    code: Code, mode: Mode, has_edge: bool = False, has_egress: bool = False, encode: bool = True
) -> Template:
    """Without `encode` it only forwards, which is the baseline for benchmarks."""
    mode.check_scheme(code.scheme)
    numbers = {
        "MAX_HOPS": code.max_hops,
        "FRAGMENTS": code.fragments,
        "AVST_ROWS": code.rows,
        "FAMILY_RS": code.family == "rs",
        "BY_DEGREE": mode.protocol == "d",
        "CARRIER_OPTION": mode.carrier == "option",
        "FORWARD": mode.forward,
        "MTU_LIMIT": mode.mtu or MAX_MTU,
        "LOW_PORTS": LOW_PORTS,
        "HAS_EDGE": has_edge,
        "HAS_EGRESS": has_egress,
        "ENCODE": encode,
    }
    defines = _code_defines(code) | {name: int(value) for name, value in numbers.items()}
    return compile_program(SOURCES / "switch.c", SWITCH, defines, SLOTS)


@lru_cache(maxsize=2)
def _table_map(code: Code, protocol: str) -> Map:
    """One copy serves every switch that this process loads."""
    table = code.apa.thresholds() if protocol == "d" else code.packed_avst
    return Map.constant("table", table.tobytes())


def _carried_over(shapes: Iterable[MapShape], previous: Installed | None) -> dict[str, Map]:
    """Keep the maps of the program being replaced: counters go on, and so does a decoder that reads it."""
    kept = previous.maps if previous and previous.description["layout"] == LAYOUT else {}
    return {shape.name: kept.get(shape.name) or Map.create(shape) for shape in shapes}


def _load(template: Template, maps: dict[str, Map]) -> Installed:
    installed = Installed.of(template.load(maps))
    assert installed is not None
    return installed


def load_switch_program(
    code: Code,
    switch_id: int,
    mode: Mode,
    *,
    has_edge: bool = False,
    has_egress: bool = False,
    previous: Installed | None = None,
    encode: bool = True,
) -> Installed:
    """A switch that is in the kernel, but on no interface yet."""
    id_blocks = code.split_id(switch_id)
    template = compile_switch(code, mode, has_edge, has_egress, encode)
    shapes = [counters.SHAPE, _NARROWEST, *([_REPORTS, _SAMPLED] if has_egress else [])]
    about = {"id": switch_id, "scheme": code.scheme, "fingerprint": code.fingerprint, "scope": str(code.scope)}
    maps = _carried_over(shapes, previous) | {"settings": settings_map(id_blocks, about | asdict(mode))}
    if mode.forward or has_edge or has_egress:
        maps |= {shape.name: Map.create(shape) for shape in _PORTS}
    if code.family == "xor":
        maps["table"] = _table_map(code, mode.protocol)
    return _load(template, maps | scope_maps(code.scope))


def load_sink_program(code: Code, keep_marks: bool = False) -> Installed:
    template = compile_program(SOURCES / "sink.c", SINK, _code_defines(code) | {"KEEP_MARKS": int(keep_marks)}, SLOTS)
    maps = {shape.name: Map.create(shape) for shape in (counters.SHAPE, _REPORTS, _SAMPLED)}
    about = {"scheme": code.scheme, "fingerprint": code.fingerprint, "scope": str(code.scope)}
    return _load(template, maps | scope_maps(code.scope) | {"settings": settings_map([], about)})
