"""Our programs as the kernel holds them. A program's maps say all there is to know, so no file does."""

import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from recipe_ebpf.counters import Counters, read_counters
from recipe_ebpf.kernel import tc
from recipe_ebpf.kernel.interfaces import GENERIC, Interface, list_interfaces
from recipe_ebpf.kernel.layout import U8, U16, Array, Struct
from recipe_ebpf.kernel.syscall import Map, Program
from recipe_ebpf.ports import PortFlag, PortTable
from recipe_ebpf.settings import TC_HOOK

SWITCH, EGRESS, SINK, NO_GRO = "recipe_switch", "recipe_egress", "recipe_sink", "recipe_no_gro"
LAYOUT = 2  # Of the maps. A program of another layout is as foreign as another tool's.

_ID_BLOCKS = struct.Struct("4H")


def settings_map(id_blocks: list[int], description: dict[str, Any]) -> Map:
    """The ID for the programs, and after it a description for us."""
    blocks = _ID_BLOCKS.pack(*id_blocks, *[0] * (4 - len(id_blocks)))
    text = json.dumps(description | {"layout": LAYOUT}).encode()
    text += b" " * (len(text) % 2)
    return Map.constant("settings", blocks + text, Struct("settings", id=Array(U16, 4), json=Array(U8, len(text))))


@dataclass(frozen=True, eq=False)
class Installed:
    """One load of a switch or a sink. All its programs hold all its maps."""

    maps: dict[str, Map]
    description: dict[str, Any]

    @classmethod
    def of(cls, maps: dict[str, Map]) -> "Installed":
        stored = json.loads((maps["settings"].get(bytes(4)) or b"")[_ID_BLOCKS.size :])
        return cls(maps, stored | stored.get("mode", {}))

    @property
    def key(self) -> int:
        return self.maps["settings"].id

    @property
    def is_switch(self) -> bool:
        return "id" in self.description

    @property
    def ports(self) -> PortTable:
        return PortTable(self.maps)

    def counters(self) -> Counters:
        return read_counters(self.maps["counters"])

    def is_in_force(self, index: int) -> bool:
        """As port.h decides it."""
        port = self.ports[index]
        if not port.flags & (PortFlag.ARRIVING | PortFlag.LEAVING):
            return True
        is_committed = self.maps["handover"].get(bytes(4)) == struct.pack("I", port.handover)
        return is_committed == (PortFlag.ARRIVING in port.flags)


class Attachment(NamedTuple):
    interface: Interface
    program: Program
    owner: Installed
    filter: tc.Filter | None  # None at the XDP hook.

    @property
    def is_ingress(self) -> bool:
        return self.program.name != EGRESS

    @property
    def mode(self) -> str:
        if not self.filter:
            return str(self.interface.xdp_mode)
        return TC_HOOK if self.owner.description["hook"] == TC_HOOK else GENERIC


def _open(program_id: int | None) -> Program | None:
    try:
        return Program.open(program_id) if program_id else None
    except FileNotFoundError:  # Replaced since its ID was read.
        return None


class Survey:
    """What we have attached in this thread's namespace.

    With `namespace_id` it is another namespace, whose XDP programs alone can be seen from here.
    """

    def __init__(self, namespace_id: int | None = None) -> None:
        self.interfaces = list_interfaces(namespace_id)
        self._programs: dict[int | None, tuple[Program | None, Installed | None]] = {}
        self._loads: dict[int, Installed] = {}
        self.filters = tc.list_filters(self.interfaces) if namespace_id is None else []
        found = list(self._attachments(self.filters))
        self.egress = [one for one in found if not one.is_ingress]
        self.ingress = [one for one in found if one.is_ingress]
        # For each interface, the program that reads what arrives. Any other there is left from a handover.
        self.serving = {one.interface: one for one in self.ingress if one.owner.is_in_force(one.interface.index)}

    def _identify(self, program_id: int | None) -> tuple[Program | None, Installed | None]:
        if program_id not in self._programs:
            program = _open(program_id)
            maps = program.maps() if program and program.name in (SWITCH, EGRESS, SINK) else {}
            owner = None
            if "settings" in maps and (load := Installed.of(maps)).description["layout"] == LAYOUT:
                owner = self._loads.setdefault(load.key, load)
            self._programs[program_id] = program, owner
        return self._programs[program_id]

    def _attachments(self, filters: list[tc.Filter]) -> Iterator[Attachment]:
        places = [(interface, interface.program_id, None) for interface in self.interfaces]
        for interface, program_id, found in [*places, *((one.interface, one.program_id, one) for one in filters)]:
            program, owner = self._identify(program_id)
            if program and owner:
                yield Attachment(interface, program, owner, found)

    @property
    def loads(self) -> list[Installed]:
        """Also those that are in force nowhere."""
        return list(self._loads.values())

    def switches(self) -> dict[Installed, list[Attachment]]:
        found: dict[Installed, list[Attachment]] = {}
        for one in sorted(self.serving.values(), key=lambda one: one.interface.index):
            if one.owner.is_switch:
                found.setdefault(one.owner, []).append(one)
        return found

    def owner(self, interface: Interface) -> Installed | None:
        return self.serving[interface].owner if interface in self.serving else None

    def is_ours(self, program_id: int | None) -> bool:
        return self._identify(program_id)[1] is not None

    def overtaken(self, load: Installed) -> dict[Attachment, str]:
        """The load's tc programs that run after another tool's, which may end the list. Each with the other's name."""
        first_foreign: dict[tuple[Interface, str], tc.Filter] = {}
        rivals: dict[tc.Filter | None, tc.Filter] = {}
        for found in self.filters:
            place = found.interface, found.side
            if not self.is_ours(found.program_id):
                first_foreign.setdefault(place, found)
            elif place in first_foreign:
                rivals[found] = first_foreign[place]
        ours = (at for at in (*self.serving.values(), *self.egress) if at.owner.key == load.key)
        return {at: self._name_of(rivals[at.filter]) for at in ours if at.filter in rivals}

    def _name_of(self, found: tc.Filter) -> str:
        if not (program := self._identify(found.program_id)[0]):
            return f"the tc filter of priority {found.priority}"
        return f"the tc program {program.name or 'without a name'} (ID {program.id})"

    def xdp_name(self, interface: Interface) -> str | None:
        program = self._identify(interface.program_id)[0]
        return program.name or "without a name" if program else None

    def has_foreign_xdp(self, interface: Interface) -> bool:
        """Whether another tool's XDP program is on it."""
        return self.xdp_name(interface) not in (None, NO_GRO) and not self.is_ours(interface.program_id)

    def describe(self, interface: Interface) -> str:
        if (owner := self.owner(interface)) and not self.has_foreign_xdp(interface):
            return f"{interface.name} runs " + (f"switch {owner.description['id']}" if owner.is_switch else "a sink")
        return f"{interface.name} runs the XDP program {self.xdp_name(interface)} (ID {interface.program_id})"
