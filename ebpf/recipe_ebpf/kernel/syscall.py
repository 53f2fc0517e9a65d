"""The bpf(2) calls on maps and programs.

BCC has most of these, but takes longer to import than `status` may take to run, and keeps LLVM in memory.
Debian 12's libbpf (1.1) predates tcx, and a host need not have it at all.
"""

import ctypes
import errno
import os
import platform
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, NamedTuple, Self

from recipe_common.errors import RecipeError
from recipe_ebpf.kernel import btf

HASH, ARRAY, PERCPU_ARRAY, LRU_HASH, LPM_TRIE, DEVMAP, RINGBUF = 1, 2, 6, 9, 11, 14, 27
NO_PREALLOC, READ_ONLY_TO_PROGRAMS = 1, 128
TCX_INGRESS, TCX_EGRESS = 46, 47


class ProgramKind(NamedTuple):
    number: int
    context: btf.Struct
    attach_type: int = 0


_XDP_FIELDS = "data", "data_end", "data_meta", "ingress_ifindex", "rx_queue_index", "egress_ifindex"
XDP = ProgramKind(6, btf.Struct("xdp_md", **dict.fromkeys(_XDP_FIELDS, btf.U32)))
XDP_ON_DEVMAP = XDP._replace(attach_type=33)
SCHED_CLS = ProgramKind(3, btf.Struct("__sk_buff", len=btf.U32))

_CREATE, _LOOKUP, _UPDATE, _DELETE, _NEXT_KEY, _LOAD = range(6)
_ATTACH, _DETACH, _TEST_RUN, _PROGRAM_BY_ID, _MAP_BY_ID, _INFO, _QUERY = 8, 9, 10, 13, 14, 15, 16
_LOAD_BTF, _FREEZE, _LOOKUP_BATCH, _ENABLE_STATS, _BIND = 18, 22, 24, 32, 35
_IN_FRONT = 8  # BPF_F_BEFORE
_NUMBERS = {"x86_64": 321, "aarch64": 280, "riscv64": 280, "loongarch64": 280, "ppc64le": 361}
_MAX_MAPS = _MAX_TCX_PROGRAMS = 64

libc = ctypes.CDLL(None, use_errno=True)


def last_error() -> OSError:
    return OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def require_root() -> None:
    if os.geteuid() != 0:
        raise RecipeError("this needs root; run it with sudo")


def _buffer(content: bytes | int) -> Any:
    if isinstance(content, int):
        return ctypes.create_string_buffer(content)
    return ctypes.create_string_buffer(content, len(content))


def _bpf(command: int, layout: str, *fields: Any, harmless: int = 0) -> tuple[int, bytes]:
    """Buffers among `fields` are passed by address. Returns the result and the attributes afterwards."""
    if platform.system() != "Linux" or platform.machine() not in _NUMBERS:
        raise RecipeError(f"XDP needs Linux on one of {', '.join(_NUMBERS)}; `recipe-decoder read` does not")
    values = (ctypes.addressof(field) if isinstance(field, ctypes.Array) else field for field in fields)
    attributes = _buffer(struct.pack(layout, *values))
    result = libc.syscall(_NUMBERS[platform.machine()], command, attributes, len(attributes))
    if result < 0 and ctypes.get_errno() != harmless:
        error = last_error()
        if error.errno == errno.EPERM:
            raise RecipeError("the kernel refused a BPF call; run as root, in a privileged container if in one")
        raise error
    return result, attributes.raw


@cache
def possible_cpus() -> int:
    with open("/sys/devices/system/cpu/possible") as listing:
        spans = [span.split("-") for span in listing.read().split(",")]
    return sum(int(span[-1]) - int(span[0]) + 1 for span in spans)


class _Object:
    """Owns a descriptor. The kernel keeps the object for as long as anything else uses it."""

    def __init__(self, fd: int) -> None:
        self.fd = fd

    def __del__(self, close: Any = os.close) -> None:
        close(self.fd)

    def _info(self, request: bytes) -> bytes:
        info = _buffer(request)
        _bpf(_INFO, "IIQ", self.fd, len(info), info)
        return info.raw


@lru_cache(maxsize=64)
def _load_btf(encoded: bytes) -> _Object:
    return _Object(_bpf(_LOAD_BTF, "QQIII", _buffer(encoded), 0, len(encoded), 0, 0)[0])


@dataclass(frozen=True)
class MapShape:
    name: str
    kind: int
    key_size: int
    value_size: int
    entries: int
    flags: int = 0
    types: tuple[btf.Type, btf.Type] | None = field(default=None, compare=False)

    @classmethod
    def of(cls, name: str, kind: int, key: btf.Type, value: btf.Type, entries: int, flags: int = 0) -> Self:
        return cls(name, kind, key.size, value.size, entries, flags, (key, value))

    @classmethod
    def single(cls, name: str, value: btf.Type, flags: int = 0) -> Self:
        """A one-element array, whose value a program reaches without a lookup."""
        return cls.of(name, ARRAY, btf.U32, value, 1, flags)


class Map(_Object):
    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        kind, self.id, *sizes, name = struct.unpack("6I16s", self._info(bytes(40)))
        self.shape = MapShape(name.rstrip(b"\0").decode(), kind, *sizes)

    @classmethod
    def create(cls, shape: MapShape) -> Self:
        sizes = shape.kind, shape.key_size, shape.value_size, shape.entries, shape.flags
        encoder = btf.Encoder()
        key, value = map(encoder.add, shape.types) if shape.types else (0, 0)
        types = _load_btf(bytes(encoder)) if shape.types else None
        described = types.fd if types else 0, key, value
        return cls(_bpf(_CREATE, "7I16s4I", *sizes, 0, 0, shape.name.encode(), 0, *described)[0])

    @classmethod
    def constant(cls, name: str, value: bytes, type_: btf.Type | None = None) -> Self:
        """A one-element array that nothing can change afterwards."""
        made = cls.create(MapShape.single(name, type_ or btf.Array(btf.U8, len(value)), READ_ONLY_TO_PROGRAMS))
        made.put(bytes(4), value)
        _bpf(_FREEZE, "I", made.fd)
        return made

    def _on_key(self, command: int, key: bytes | None, value: Any = 0) -> bool:
        try:
            _bpf(command, "IQQQ", self.fd, 0 if key is None else _buffer(key), value, 0)
        except FileNotFoundError:
            return False
        return True

    def get(self, key: bytes) -> bytes | None:
        """The value; for a per-CPU map, those of all CPUs in a row."""
        value = _buffer(self.shape.value_size * (possible_cpus() if self.shape.kind == PERCPU_ARRAY else 1))
        return value.raw if self._on_key(_LOOKUP, key, value) else None

    def put(self, key: bytes, value: bytes) -> None:
        self._on_key(_UPDATE, key, _buffer(value))

    def put_for_all_cpus(self, key: bytes, first: bytes) -> None:
        """In a per-CPU map: `first` for one CPU, and zeros for the others."""
        self.put(key, first.ljust(self.shape.value_size * possible_cpus(), b"\0"))

    def delete(self, key: bytes) -> None:
        self._on_key(_DELETE, key)

    def keys(self) -> list[bytes]:
        found: list[bytes] = []
        following = _buffer(self.shape.key_size)
        while self._on_key(_NEXT_KEY, found[-1] if found else None, following):
            found.append(following.raw)
        return found

    def read_all(self, keys: Any, values: Any) -> int:
        """Copy a hash table into two arrays with room for all its entries, and return how many it has."""
        places = _buffer(8), keys.ctypes.data, values.ctypes.data
        # ENOENT says that the table has ended.
        after = _bpf(_LOOKUP_BATCH, "4Q2I2Q", 0, *places, self.shape.entries, self.fd, 0, 0, harmless=errno.ENOENT)[1]
        return struct.unpack_from("32xI", after)[0]


@dataclass(frozen=True)
class TestRun:
    verdict: int
    frame: bytes
    nanoseconds: int  # The mean of one repetition.


class Program(_Object):
    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        ids = _buffer(4 * _MAX_MAPS)
        info = self._info(struct.pack("52xIQ16x", _MAX_MAPS, ctypes.addressof(ids)))
        self.kind, self.id, count, name = struct.unpack("II44xI8x16s", info)
        self.name = name.rstrip(b"\0").decode()
        self._map_ids = struct.unpack_from(f"{min(count, _MAX_MAPS)}I", ids.raw)

    @classmethod
    def open(cls, program_id: int) -> Self:
        return cls(_bpf(_PROGRAM_BY_ID, "III", program_id, 0, 0)[0])

    @classmethod
    def load(cls, name: str, kind: ProgramKind, instructions: bytes, licence: str, maps: list[Map]) -> Self:
        """`maps` stay alive with the program, whether or not it reads them."""
        encoder = btf.Encoder()
        function = _buffer(struct.pack("II", 0, encoder.add_function(name, kind.context)))
        types = _load_btf(bytes(encoder))

        def call(log_size: int, log: Any) -> int:
            code = kind.number, len(instructions) // 8, _buffer(instructions), _buffer(licence.encode() + b"\0")
            about = name.encode(), 0, kind.attach_type, types.fd, len(function), function, 1
            return _bpf(_LOAD, "IIQQIIQII16s4IQI", *code, log_size > 0, log_size, log, 0, 0, *about)[0]

        try:
            loaded = _Object(call(0, 0))
        except OSError:
            log = _buffer(1 << 24)
            try:
                loaded = _Object(call(len(log), log))
            except OSError as error:
                reason = " / ".join(log.value.decode(errors="replace").splitlines()[-4:-1]) or error.strerror
                raise RecipeError(f"the kernel refused {name}: {reason}; run `recipe-agent doctor`") from None
        for held in maps:
            _bpf(_BIND, "III", loaded.fd, held.fd, 0)
        return cls(os.dup(loaded.fd))

    def maps(self) -> dict[str, Map]:
        opened = (Map(_bpf(_MAP_BY_ID, "III", map_id, 0, 0)[0]) for map_id in self._map_ids)
        return {found.shape.name: found for found in opened}

    def attach_tcx(self, index: int, side: int, in_front: bool = True) -> None:
        """By default where no other program's verdict can hide it. With no link, it outlives this process."""
        _bpf(_ATTACH, "4I", index, self.fd, side, _IN_FRONT * in_front)

    def detach_tcx(self, index: int, side: int) -> None:
        _bpf(_DETACH, "4I", index, self.fd, side, 0)

    def test_run(self, frame: bytes, ingress: int = 0, repeat: int = 1, egress: int = 0, segment: int = 0) -> TestRun:
        """BPF_PROG_TEST_RUN. `ingress` is an interface index; the default is loopback.

        For a tc program, `egress` is the port by which the frame leaves, and `segment` its GSO size.
        """
        out = _buffer(len(frame) + 256)
        if self.kind == XDP.number:
            context = _buffer(struct.pack("6I", 0, len(frame), 0, ingress, 0, 0))
        else:
            context = _buffer(struct.pack("36xII132xI12x", ingress, egress or ingress, segment))
        data = len(frame), len(out), _buffer(frame), out
        after = _bpf(_TEST_RUN, "4I2Q4I2Q", self.fd, 0, *data, repeat, 0, len(context), 0, context, 0)[1]
        verdict, size, nanoseconds = struct.unpack_from("4xI4xI20xI", after)
        return TestRun(verdict, out.raw[:size], nanoseconds)


def tcx_programs(index: int, side: int) -> list[int]:
    """Their IDs, in the order in which they run. Before Linux 6.6 this fails with EINVAL."""
    ids = _buffer(4 * _MAX_TCX_PROGRAMS)
    after = _bpf(_QUERY, "4IQI36x", index, side, 0, 0, ids, _MAX_TCX_PROGRAMS)[1]
    return list(struct.unpack_from(f"{struct.unpack_from('24xI', after)[0]}I", ids.raw))


@contextmanager
def timing_programs() -> Iterator[None]:
    """Meanwhile the kernel times every run of every program, and shows the totals in fdinfo."""
    switch = _bpf(_ENABLE_STATS, "I", 0)[0]
    try:
        yield
    finally:
        os.close(switch)
