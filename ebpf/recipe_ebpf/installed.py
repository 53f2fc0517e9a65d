"""Our programs as the kernel holds them. A program's maps say all there is to know, so no file does."""

import json
import struct
from dataclasses import dataclass
from enum import IntFlag
from typing import Any

from recipe_ebpf.counters import Counters, read_counters
from recipe_ebpf.interfaces import Interface
from recipe_ebpf.syscall import Map, Program

SWITCH, SINK = "recipe_switch", "recipe_sink"
LAYOUT = 1  # Of the maps. Raise it when any changes, so that a reload starts them afresh.
LOW_PORTS = 512  # Interface indexes below this have their own map.

_ID_BLOCKS = struct.Struct("4H")
_PORT = struct.Struct("H6s")


class PortFlag(IntFlag):
    EDGE = 1
    EGRESS = 2
    TAKES_REDIRECT = 4
    HELD = 8  # Left to the kernel on request, so that its queueing disciplines see the traffic.


def settings_map(id_blocks: list[int], description: dict[str, Any]) -> Map:
    """The ID for the program, and after it a description for us."""
    blocks = _ID_BLOCKS.pack(*id_blocks, *[0] * (4 - len(id_blocks)))
    return Map.constant("settings", blocks + json.dumps(description | {"layout": LAYOUT}).encode())


@dataclass(frozen=True)
class Installed:
    program: Program
    maps: dict[str, Map]
    description: dict[str, Any]

    @classmethod
    def of(cls, program: Program) -> "Installed | None":
        """None for someone else's program."""
        maps = program.maps() if program.name in (SWITCH, SINK) else {}
        if "settings" not in maps:
            return None
        return cls(program, maps, json.loads((maps["settings"].get(bytes(4)) or b"")[_ID_BLOCKS.size :]))

    @classmethod
    def find(cls, program_id: int | None) -> "Installed | None":
        try:
            return cls.of(Program.open(program_id)) if program_id else None
        except FileNotFoundError:  # Replaced since its ID was read.
            return None

    @property
    def is_switch(self) -> bool:
        return self.program.name == SWITCH

    def counters(self) -> Counters:
        return read_counters(self.maps["counters"])

    def _ports(self, index: int) -> Map:
        return self.maps["low_ports" if index < LOW_PORTS else "ports"]

    def port_flags(self, index: int) -> PortFlag:
        value = self._ports(index).get(struct.pack("I", index))
        return PortFlag(_PORT.unpack(value)[0] if value else 0)

    def set_port(self, index: int, mac: bytes, flags: PortFlag) -> None:
        self._ports(index).put(struct.pack("I", index), _PORT.pack(flags, mac))

    def flag_port(self, index: int, mac: bytes, flag: PortFlag, on: bool) -> None:
        self.set_port(index, mac, self.port_flags(index) & ~flag | (flag if on else 0))


def running_switch(interface: Interface) -> Installed | None:
    installed = Installed.find(interface.program_id)
    return installed if installed and installed.is_switch else None
