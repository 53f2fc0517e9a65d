"""Putting a load on several interfaces, or taking one off: all of them or none, even under `kill -9`.

The kernel swaps any number of XDP programs in one call. Nothing does that for tc programs, so those are
attached out of force, and one write to a word that all loads share then hands their ports over.
Call everything here with the namespace locked.
"""

import secrets
import struct
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from shlex import quote
from typing import TYPE_CHECKING

from recipe_common.errors import RecipeError
from recipe_ebpf.installed import NO_GRO, Installed, Survey
from recipe_ebpf.kernel import tc, xdp
from recipe_ebpf.kernel.interfaces import GENERIC, NATIVE, Interface, gets_finished_checksums
from recipe_ebpf.kernel.netns import locked
from recipe_ebpf.kernel.stacking import Stack
from recipe_ebpf.kernel.syscall import Program
from recipe_ebpf.kernel.xdp import Swap
from recipe_ebpf.ports import PortFlag
from recipe_ebpf.redirect import tell_senders
from recipe_ebpf.settings import TC_HOOK

if TYPE_CHECKING:
    from recipe_ebpf.programs import Load

_IN_HANDOVER = PortFlag.ARRIVING | PortFlag.LEAVING


def _swap(swaps: Sequence[Swap]) -> list[Interface]:
    """Senders stop redirecting to a port before its program goes, and start after one has come."""
    native = [swap for swap in swaps if swap.mode == NATIVE]
    tell_senders((swap.interface for swap in native if not swap.new), takes_redirect=False)
    refused = xdp.apply(swaps)
    gained = (swap.interface for swap in native if swap.interface.peer and not swap.old)
    tell_senders((port for port in gained if port not in refused), takes_redirect=True)
    return refused


def settle() -> Survey:
    """Remove what is not in force. This ends a handover, undoes one that failed, and tidies up after a crash."""
    survey = Survey()
    idle = [one for one in survey.ingress if survey.serving.get(one.interface) is not one]
    in_force = {one.owner for one in survey.serving.values()}
    idle += (one for one in survey.egress if one.owner not in in_force)
    swaps = [Swap.of(one.interface, None) for one in idle if not one.filter]
    for port in survey.interfaces:
        if survey.xdp_name(port) == NO_GRO and not (port in survey.serving and survey.serving[port].mode == GENERIC):
            swaps.append(Swap.of(port, None))
    _swap(swaps)
    for one in idle:
        if one.filter:
            tc.remove(one.filter, one.program)
    for load in in_force:
        for port in survey.interfaces:
            if load.ports[port.index].flags & _IN_HANDOVER:
                load.ports.set_flag(port.index, _IN_HANDOVER, False)
    return Survey() if idle or swaps else survey


@contextmanager
def changing() -> Iterator[Survey]:
    """Lock this thread's namespace, and survey it."""
    with locked():
        yield settle()


class _Handover:
    def __init__(self, survey: Survey) -> None:
        self._survey, self._stack = survey, Stack(survey.interfaces)
        self._token = secrets.randbelow(2**32 - 1) + 1
        self._loads: list[Installed] = []
        self._swaps: list[Swap] = []

    def __enter__(self) -> "_Handover":
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        try:
            if failure:
                with suppress(RecipeError):  # The first error is the one to tell.
                    _swap([swap._replace(old=swap.new, new=swap.old) for swap in xdp.took_effect(self._swaps)][::-1])
            else:  # There is one word, unless a load was on no port when the other came.
                for word in {load.maps["handover"].id: load.maps["handover"] for load in self._loads}.values():
                    word.put(bytes(4), struct.pack("I", self._token))
        finally:
            settle()

    def _flag(self, load: Installed, port: Interface, flag: PortFlag) -> None:
        self._loads.append(load)
        for seen in self._stack.seen_as(port):
            entry = load.ports[seen.index]
            load.ports[seen.index] = entry._replace(flags=entry.flags | flag, handover=self._token)

    def give(self, port: Interface, load: Installed) -> None:
        self._flag(load, port, PortFlag.ARRIVING)

    def take(self, port: Interface) -> None:
        if owner := self._survey.owner(port):
            self._flag(owner, port, PortFlag.LEAVING)

    def evictions(self, ports: Iterable[Interface], foreign: Collection[Interface]) -> list[Swap]:
        """Of other tools' XDP programs. Generic ones first: they block changes to devices below."""
        evicted = (port for port in ports if port in foreign and self._survey.has_foreign_xdp(port))
        ordered = sorted(evicted, key=lambda port: (port.xdp_mode != GENERIC, -len(self._stack.below(port))))
        return [Swap.of(port, None) for port in ordered]

    def swap(self, swaps: Sequence[Swap]) -> list[Interface]:
        self._swaps += swaps
        return _swap(swaps)


def check_alone(port: Interface, taken: Collection[Interface], survey: Survey, stack: Stack) -> None:
    """A frame must not meet a second program of ours above or below the port, unless that is `taken` away."""
    for other in (*stack.above(port), *stack.below(port)):
        if other in survey.serving and other not in taken:
            raise RecipeError(
                f"{survey.describe(other)} and shares its frames with {port.name}, so they would count twice; "
                f"give both with --dev, or run `recipe-agent unload --force --dev {quote(other.name)}` first"
            )


def _stop_gro(handover: _Handover, ports: Iterable[Interface]) -> None:
    """Wire 1 marks only single packets, and the kernel does not merge on a card that has a generic XDP program."""
    from recipe_ebpf.compiler import Template

    if cards := [port for port in ports if port.kind is None and port.is_ethernet]:
        now = [port for port in Survey().interfaces if port.index in {card.index for card in cards}]
        program = Template(NO_GRO, xdp.RETURN_PASS, ()).load({})
        handover.swap([Swap.of(port, program, GENERIC) for port in now if not port.program_id])


def add_egress(program: Program, ports: Iterable[Interface], needed: Collection[Interface] = ()) -> bool:
    """Whether all took it. It is an error if one that is `needed` does not."""
    took_it = True
    for port in ports:
        try:
            tc.add(program, port, tc.EGRESS)
        except RecipeError:
            if port in needed:
                raise
            took_it = False
    return took_it


def attach(
    load: "Load",
    survey: Survey,
    targets: Sequence[Interface],
    *,
    tc_only: Collection[Interface] = (),
    vacate: Collection[Interface] = (),
    exits: Sequence[Interface] = (),
    needs_egress: Collection[Interface] = (),
    shuns_tc: bool = False,
) -> dict[str, str]:
    """Put `load` in place of what serves `targets`, and leave `vacate` with nothing. Returns each target's mode.

    `exits` get the egress program.
    Where native XDP is not to be had, the tc hook stands in: generic XDP runs at the same point, but cannot
    tell a merged packet, and leaves the kernel's running checksum stale. With `shuns_tc` it is the lesser evil.
    """
    at_xdp = load.installed.description["hook"] != TC_HOOK
    # Only the tc hook can tell an unfinished checksum. A switch that shuns it leaves the urgent pointer alone.
    if at_xdp and load.installed.description["wire"] > 2 and not shuns_tc:
        tc_only = {*tc_only, *(port for port in targets if not gets_finished_checksums(port))}
    native = dict.fromkeys(
        port
        for port in targets
        if at_xdp and port.is_ethernet and port.xdp_mode in (None, NATIVE) and port not in tc_only
    )
    # Where a native program runs already, the swap is the handover. Empty ports then join it, to be one step.
    swapped = {port for port in native if port.program_id}
    swapped |= {port for port in native if swapped and port not in survey.serving}
    with _Handover(survey) as handover:
        if exits:
            add_egress(load.egress, exits, needs_egress)
        for port in (*targets, *vacate):
            if port not in swapped and port not in vacate:
                handover.give(port, load.installed)
            if port not in swapped or (port in survey.serving and survey.serving[port].filter):
                handover.take(port)
        at_tc = [port for port in targets if port not in native]

        def stand_in(port: Interface) -> None:
            if shuns_tc and port.is_ethernet and port not in tc_only:
                handover.swap([Swap.of(port, load.at_xdp, GENERIC)])
            else:
                tc.add(load.at_tc, port, tc.INGRESS)

        for port in at_tc:
            stand_in(port)
        evictions = handover.evictions((*at_tc, *vacate), at_tc if at_xdp else ())
        refused = handover.swap([*evictions, *(Swap.of(port, load.at_xdp) for port in native)])
        for port in refused:
            handover.give(port, load.installed)
            stand_in(port)
        if at_xdp and load.installed.description["wire"] == 1:
            _stop_gro(handover, (*at_tc, *refused))
    fallback = GENERIC if at_xdp else TC_HOOK
    return {port.name: NATIVE if port in native and port not in refused else fallback for port in targets}


def detach(survey: Survey, targets: Sequence[Interface]) -> None:
    """Our program from each target, or else another tool's XDP program."""
    with _Handover(survey) as handover:
        for port in targets:
            handover.take(port)
        foreign = [port for port in targets if port not in survey.serving]
        handover.swap(handover.evictions(targets, foreign))


def recall(load: Installed) -> None:
    """Take a load off this thread's namespace, into which its interfaces were moved with their programs on."""
    with locked():
        survey = Survey()
        strays = [one for one in (*survey.ingress, *survey.egress) if one.owner.key == load.key]
        at_xdp = {one.interface for one in strays if not one.filter or survey.xdp_name(one.interface) == NO_GRO}
        _swap([Swap.of(port, None) for port in at_xdp])
        for one in strays:
            if one.filter:
                tc.remove(one.filter, one.program)
