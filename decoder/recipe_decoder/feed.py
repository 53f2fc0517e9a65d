"""Live codewords: from a sink that we attach, or from an egress switch that is already there."""

import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from recipe_codes.code import Code
from recipe_codes.errors import RecipeError
from recipe_decoder.control import ControlSocket
from recipe_ebpf.attach import attach, describe_program, detach
from recipe_ebpf.installed import Installed
from recipe_ebpf.interfaces import Interface, list_interfaces, select
from recipe_ebpf.netns import entered
from recipe_ebpf.programs import load_sink_program
from recipe_ebpf.ring import Ring
from recipe_ebpf.syscall import require_root


def find_interface(device: str) -> Interface:
    require_root()
    return select(list_interfaces(), [device])[0]


def control_name(interface: Interface) -> str:
    """An egress switch has one ring for all its interfaces, and a ring takes one reader."""
    found = Installed.find(interface.program_id)
    if found and found.is_switch and "reports" in found.maps:
        return f"ring/{found.maps['reports'].id}"
    return f"interface/{interface.index}"


class Feed:
    def __init__(self, source: Installed, interface: Interface, mode: str, control: ControlSocket, home: str) -> None:
        self.ring = Ring(source.maps["reports"])
        self.device, self.mode, self.control = interface.name, mode, control
        self._source, self._index, self._home = source, interface.index, home
        self._sampled = source.maps["sampled"]
        if source.is_switch:  # It may hold what was meant for an earlier decoder.
            self.ring.discard()
            for key in self._sampled.keys():  # noqa: SIM118
                self._sampled.delete(key)
        self._at_start = source.counters()["reported"]

    def set_sampling(self, key: bytes, sample: bool, on_option: bool) -> None:
        if sample:
            self._sampled.put(key, struct.pack("QQ", 0, int(on_option)))
        else:
            self._sampled.delete(key)

    def totals(self) -> dict[str, int]:
        now = self._source.counters()["reported"]
        names = {"ring_lost": "ring_full", "sampled_out": "sampled_out"}
        return {ours: now[theirs] - self._at_start[theirs] for ours, theirs in names.items()}

    def _interface_now(self) -> Interface | None:
        """The interface, if what it runs still writes to our ring with our code."""
        now = next((port for port in list_interfaces() if port.index == self._index), None)
        found = Installed.find(now.program_id) if now else None
        if not found or "reports" not in found.maps or found.maps["reports"].id != self._source.maps["reports"].id:
            return None
        return now if found.description["fingerprint"] == self._source.description["fingerprint"] else None

    def check(self) -> None:
        with entered(self._home):
            if not self._interface_now():
                raise RecipeError(f"{self.device} is gone, or its XDP program or code changed; start the decoder again")

    def stop(self) -> None:
        """Take our sink off. Safe to call twice."""
        with entered(self._home):
            if not self._source.is_switch and (interface := self._interface_now()):
                detach([interface])


def _egress_switch(switch: Installed, interface: Interface, code: Code) -> Installed:
    if "reports" not in switch.maps:
        raise RecipeError(f"{interface.name} runs a switch; load it with --egress, or decode on the receiving host")
    if switch.description["fingerprint"] != code.fingerprint:
        raise RecipeError(
            f"the switch on {interface.name} runs code {switch.description['fingerprint']}, "
            f"not {code.fingerprint}; give the decoder the same file"
        )
    return switch


@contextmanager
def open_feed(code: Code, device: str, netns: str | None, keep_marks: bool, force: bool) -> Iterator[Feed]:
    """A sink that a killed decoder left behind is replaced."""
    with ExitStack() as stack:
        with entered(netns):
            # Held open, so that we can still tidy up if the namespace loses its name.
            home = f"/proc/self/fd/{stack.enter_context(open('/proc/thread-self/ns/net', 'rb')).fileno()}"
            interface = find_interface(device)
            control = stack.enter_context(ControlSocket(control_name(interface), device))
            found = Installed.find(interface.program_id)
            if found and found.is_switch:
                feed = Feed(_egress_switch(found, interface, code), interface, str(interface.xdp_mode), control, home)
            elif interface.program_id and not found and not force:
                raise RecipeError(f"{describe_program(interface)}; add --force to replace it")
            else:
                sink = load_sink_program(code, keep_marks)
                feed = Feed(sink, interface, "", control, home)
                stack.callback(feed.stop)
                feed.mode = attach(sink.program, [interface])[device]
        yield feed
