"""Nanoseconds a packet in the switch, without the option, by BPF_PROG_TEST_RUN."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from benchmarks import option_cost
from benchmarks.measure import Row, Target, interleave
from recipe_agent import Mode
from recipe_ebpf.kernel.netns import entered
from recipe_ebpf.kernel.syscall import SCHED_CLS, Program
from recipe_ebpf.programs import SwitchBuild
from tests.support import model
from tests.support.codes import code_of
from tests.support.lab import EMPTY, Lab
from tests.support.packets import CASES
from tests.support.rig import Rig, as_forwarded
from tests.support.urgent_model import locate
from tests.support.urgent_packets import FRAMES

REPEAT, ROUNDS, MAX_HOPS = 500_000, 21, 59
ON_IPID = {
    "RECIPE-t on ipid": ("qps", 1, Mode()),
    "rs on ipid": ("rs", 1, Mode()),
    "rs on ipid, wire 2": ("rs", 2, Mode()),
    "RECIPE-t on ipid at tc": ("qps", 1, Mode(hook="tc")),
    "rs on ipid, wire 2, at tc": ("rs", 2, Mode(hook="tc")),
}


def _instruction(operation: int, target: int, source: int = 0, offset: int = 0, value: int = 0) -> bytes:
    return struct.pack("BBhi", operation, source << 4 | target, offset, value)


def preamble(step: int, hook: str, keeps_ttl: bool = False) -> bytes:
    """The kernel reruns one buffer, so these instructions make a new packet of it each time.

    They give it the next IP ID: left alone, the field would in time hit a value that means "not traced", and stay.
    With a `step` they add that to the TCP sequence number, and take one of 32 TTLs from it.
    """
    counter, ident, ttl, sequence = 52, 18, 22, 38  # The counter lies in TCP's urgent pointer, which nothing reads.
    body = [
        _instruction(0x69, 4, 2, counter),  # r4 = the counter
        _instruction(0x07, 4, value=1),  # r4 += 1
        _instruction(0x57, 4, value=0x7FFF),  # r4 &= 0x7FFF, which keeps it below the IDs of unmarked packets
        _instruction(0x6B, 2, 4, counter),  # store it
        _instruction(0xDC, 4, value=16),  # r4 = big-endian r4
        _instruction(0x6B, 2, 4, ident),  # store it as the ID
    ]
    body += [
        _instruction(0x61, 4, 2, sequence),  # r4 = the sequence number
        _instruction(0x07, 4, value=step),  # r4 += step
        _instruction(0x63, 2, 4, sequence),  # store it
    ] * bool(step)
    body += [
        _instruction(0x57, 4, value=31),  # r4 &= 31
        _instruction(0x07, 4, value=32),  # r4 += 32
        _instruction(0x73, 2, 4, ttl),  # store it as the TTL
    ] * (bool(step) and not keeps_ttl)
    return _within_bounds(body, counter + 2, hook)


def _new_timestamp(at: int) -> bytes:
    """Else a switch would take a tunnel's packet for one that it has just marked."""
    return _within_bounds(
        [_instruction(0x61, 4, 2, at), _instruction(0x07, 4, value=1), _instruction(0x63, 2, 4, at)], at + 4, "tc"
    )


def _within_bounds(body: list[bytes], size: int, hook: str) -> bytes:
    data = 76 if hook == "tc" else 0
    bounds = [
        _instruction(0x61, 2, 1, data),  # r2 = data
        _instruction(0x61, 3, 1, data + 4),  # r3 = data_end
        _instruction(0xBF, 4, 2),  # r4 = r2
        _instruction(0x07, 4, value=size),  # r4 += the bytes in use
        _instruction(0x2D, 4, 3, len(body)),  # if r4 > r3, skip the body
    ]
    return b"".join(bounds + body)


def nanoseconds(program: Program, frame: bytes, rig: Rig, leaving: bool = False) -> float:
    """By the kernel's own clock. The call also waits for RCU, which would flatter every ratio."""
    return program.test_run(frame, rig.ingress.index, REPEAT, rig.egress.index * leaving).nanoseconds


def _ipid_rows(rig: Rig) -> Iterator[Row]:
    plain = CASES["tcp"].frame
    for packets, step, frame in (
        ("one packet", 0, model.routed(plain, 2)),
        ("varied packets", 7, plain),
        ("first hop", 0, plain),
    ):
        runs = {"empty program": partial(nanoseconds, EMPTY.load({}), frame, rig)}
        runs["empty tc program"] = partial(nanoseconds, replace(EMPTY, kind=SCHED_CLS).load({}), frame, rig)
        switches = []
        for name, (scheme, wire, mode) in ON_IPID.items():
            code = code_of(scheme, MAX_HOPS, wire=wire)
            switches.append(rig.switch(code, 4242, mode))
            template = SwitchBuild(code, mode).ingress(mode.hook)
            template = replace(template, instructions=preamble(step, mode.hook) + template.instructions)
            runs[name] = partial(nanoseconds, template.load(switches[-1].installed.maps), frame, rig)
        runs["egress"] = partial(nanoseconds, switches[0].egress, as_forwarded(model.routed(plain, 2)), rig, True)
        with entered(rig.namespace):
            samples = interleave(runs, ROUNDS)
        # A few codewords in 65,536 are the values that stand for "not traced".
        assert all(sum(one.installed.counters()["action"].values()) > 0.999 * REPEAT * ROUNDS for one in switches)
        yield (empty := Row(f"empty program, {packets}", "ns", samples.pop("empty program")))
        yield (empty_tc := Row(f"empty tc program, {packets}", "ns", samples.pop("empty tc program")))
        yield Row(f"the egress program on ipid, {packets}", "ns", egress := samples.pop("egress"), empty_tc)
        for name, values in samples.items():
            at_tc, is_first_wire = name.endswith("tc"), "wire 2" not in name
            target = Target(most=1.5 if is_first_wire else 1.7) if packets == "one packet" else None
            yield Row(f"{name}, {packets}", "ns", values, *((empty_tc, Target(most=2.2)) if at_tc else (empty, target)))
            if target and is_first_wire and not at_tc:
                both = [ours + out - bare for ours, out, bare in zip(values, egress, empty_tc.samples, strict=True)]
                yield Row(f"{name}, with the egress program's own work", "ns", both, empty, target)


def _urgent_rows(rig: Rig) -> Iterator[Row]:
    """The mark goes on from run to run, as along an endless path."""
    plain, looking = code_of("rs", MAX_HOPS, wire=3), code_of("rs", MAX_HOPS, wire=3, tunnels=("vxlan",))
    settings = {"IPv4": (plain, "ipv4"), "IPv6": (plain, "ipv6"), "IPv6, with --tunnel": (looking, "ipv6")}
    settings["inside VXLAN"] = looking, "vxlan, ipv4"
    runs = {"empty": partial(nanoseconds, replace(EMPTY, kind=SCHED_CLS).load({}), FRAMES["ipv6"], rig)}
    switches = {name: rig.switch(code, 4242, Mode(hook="tc")) for name, (code, _) in settings.items()}
    for name, (code, packet) in settings.items():
        template, frame = SwitchBuild(code, Mode(hook="tc")).ingress("tc"), model.routed(FRAMES[packet], 2)
        varied = _new_timestamp(locate(frame)[0] + 24) + template.instructions
        runs[name] = partial(
            nanoseconds, replace(template, instructions=varied).load(switches[name].installed.maps), frame, rig
        )
    runs["egress"] = partial(nanoseconds, switches["IPv6"].egress, as_forwarded(FRAMES["ipv6"]), rig, True)
    with entered(rig.namespace):
        samples = interleave(runs, ROUNDS)
    assert all(one.installed.counters()["action"]["multiply"] > 0.999 * REPEAT * ROUNDS for one in switches.values())
    yield (empty := Row("empty tc program, beside wire 3", "ns", samples.pop("empty")))
    yield Row("the egress program on wire 3", "ns", samples.pop("egress"), empty)
    for name, values in samples.items():
        yield Row(f"rs on wire 3 at tc, {name}", "ns", values, empty, Target(most=2.2))


def measure() -> Iterator[Row]:
    with Lab() as lab:
        yield from _ipid_rows(rig := Rig(lab))
        yield from _urgent_rows(rig)
    yield from option_cost.measure()
