"""The bpf(2) calls on maps and programs.

They work without BCC, which takes longer to import than `status` may take to run.
"""

import ctypes
import errno
import os
import platform
import struct
from dataclasses import dataclass
from typing import Any, Self

from recipe_codes.errors import RecipeError

HASH, ARRAY, PERCPU_ARRAY, LRU_HASH, LPM_TRIE, RINGBUF = 1, 2, 6, 9, 11, 27
NO_PREALLOC, READ_ONLY_TO_PROGRAMS = 1, 128
SCHED_CLS, XDP = 3, 6

_CREATE, _LOOKUP, _UPDATE, _DELETE, _NEXT_KEY, _LOAD = range(6)
_TEST_RUN, _PROGRAM_BY_ID, _MAP_BY_ID, _INFO, _FREEZE, _BIND = 10, 13, 14, 15, 22, 35
_NUMBERS = {"x86_64": 321, "aarch64": 280, "riscv64": 280, "loongarch64": 280, "ppc64le": 361}
_MAX_MAPS = 64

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


def _bpf(command: int, layout: str, *fields: Any) -> tuple[int, bytes]:
    """Buffers among `fields` are passed by address. Returns the result and the attributes afterwards."""
    if platform.system() != "Linux" or platform.machine() not in _NUMBERS:
        raise RecipeError(f"XDP needs Linux on one of {', '.join(_NUMBERS)}; `recipe-decoder read` does not")
    values = (ctypes.addressof(field) if isinstance(field, ctypes.Array) else field for field in fields)
    attributes = _buffer(struct.pack(layout, *values))
    result = libc.syscall(_NUMBERS[platform.machine()], command, attributes, len(attributes))
    if result < 0:
        error = last_error()
        if error.errno == errno.EPERM:
            raise RecipeError("the kernel refused a BPF call; run as root, in a privileged container if in one")
        raise error
    return result, attributes.raw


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


@dataclass(frozen=True)
class MapShape:
    name: str
    kind: int
    key_size: int
    value_size: int
    entries: int
    flags: int = 0


class Map(_Object):
    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        kind, self.id, *sizes, name = struct.unpack("6I16s", self._info(bytes(40)))
        self.shape = MapShape(name.rstrip(b"\0").decode(), kind, *sizes)

    @classmethod
    def create(cls, shape: MapShape) -> Self:
        sizes = shape.key_size, shape.value_size, shape.entries, shape.flags
        return cls(_bpf(_CREATE, "7I16s", shape.kind, *sizes, 0, 0, shape.name.encode())[0])

    @classmethod
    def constant(cls, name: str, value: bytes) -> Self:
        """A one-element array that nothing can change afterwards."""
        made = cls.create(MapShape(name, ARRAY, 4, len(value), 1, READ_ONLY_TO_PROGRAMS))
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

    def delete(self, key: bytes) -> None:
        self._on_key(_DELETE, key)

    def keys(self) -> list[bytes]:
        found: list[bytes] = []
        following = _buffer(self.shape.key_size)
        while self._on_key(_NEXT_KEY, found[-1] if found else None, following):
            found.append(following.raw)
        return found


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
        self.id, count, name = struct.unpack("4xI44xI8x16s", info)
        self.name = name.rstrip(b"\0").decode()
        self._map_ids = struct.unpack_from(f"{min(count, _MAX_MAPS)}I", ids.raw)

    @classmethod
    def open(cls, program_id: int) -> Self:
        return cls(_bpf(_PROGRAM_BY_ID, "III", program_id, 0, 0)[0])

    @classmethod
    def load(cls, name: str, kind: int, instructions: bytes, licence: str, maps: list[Map]) -> Self:
        """`maps` stay alive with the program, whether or not it reads them."""

        def call(log_size: int, log: Any) -> int:
            code = len(instructions) // 8, _buffer(instructions), _buffer(licence.encode() + b"\0")
            return _bpf(_LOAD, "IIQQIIQII16s", kind, *code, log_size > 0, log_size, log, 0, 0, name.encode())[0]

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

    def test_run(self, frame: bytes, ingress: int = 0, repeat: int = 1) -> TestRun:
        """BPF_PROG_TEST_RUN. `ingress` is an interface index; the default is loopback."""
        out = _buffer(len(frame) + 256)
        context = _buffer(struct.pack("6I", 0, len(frame), 0, ingress, 0, 0))
        data = len(frame), len(out), _buffer(frame), out
        after = _bpf(_TEST_RUN, "4I2Q4I2Q", self.fd, 0, *data, repeat, 0, len(context), 0, context, 0)[1]
        verdict, size, nanoseconds = struct.unpack_from("4xI4xI20xI", after)
        return TestRun(verdict, out.raw[:size], nanoseconds)
