"""Nanoseconds a packet in the switch, by BPF_PROG_TEST_RUN."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from benchmarks.measure import Row, Target, interleave
from recipe_agent import Mode
from recipe_ebpf.netns import entered
from recipe_ebpf.programs import compile_switch
from recipe_ebpf.syscall import Program
from tests.support import model
from tests.support.codes import code_of
from tests.support.lab import EMPTY, Lab
from tests.support.packets import CASES
from tests.support.rig import Rig

REPEAT, ROUNDS, MAX_HOPS = 500_000, 21, 59
CONTENDERS = {
    "RECIPE-t on ipid": ("qps", Mode()),
    "rs on ipid": ("rs", Mode()),
    "RECIPE-t on the option": ("qps", Mode("option")),
    "RECIPE-d on the option": ("qps", Mode("option", "d")),
    "rs on the option": ("rs", Mode("option")),
}


def _instruction(operation: int, target: int, source: int = 0, offset: int = 0, value: int = 0) -> bytes:
    return struct.pack("BBhi", operation, source << 4 | target, offset, value)


def _preamble(on_option: bool, step: int) -> bytes:
    """The kernel reruns one buffer, so these instructions make a new packet of it each time.

    They add `step` to the TCP sequence number, and take one of 32 hop numbers from that.
    """
    sequence, hop_field, least = (46, 40, 1) if on_option else (38, 22, 33)
    body = [
        _instruction(0x61, 4, 2, sequence),  # r4 = the sequence number
        _instruction(0x07, 4, value=step),  # r4 += step
        _instruction(0x63, 2, 4, sequence),  # store it
        _instruction(0x57, 4, value=31),  # r4 &= 31
        _instruction(0x07, 4, value=least),  # r4 += least
        _instruction(0x73, 2, 4, hop_field),  # store it as the hop or the TTL
    ]
    bounds = [
        _instruction(0x61, 2, 1, 0),  # r2 = data
        _instruction(0x61, 3, 1, 4),  # r3 = data_end
        _instruction(0xBF, 4, 2),  # r4 = r2
        _instruction(0x07, 4, value=sequence + 4),  # r4 += the bytes in use
        _instruction(0x2D, 4, 3, len(body)),  # if r4 > r3, skip the body
    ]
    return b"".join(bounds + body)


def _nanoseconds(program: Program, frame: bytes, ingress: int) -> float:
    """By the kernel's own clock. The call also waits for RCU, which would flatter every ratio."""
    return program.test_run(frame, ingress, REPEAT).nanoseconds


def measure() -> Iterator[Row]:
    plain = model.routed(model.routed(CASES["tcp"].frame))
    marked = model.put_option(plain, model.Mark(1, 2, 2, 1))
    with Lab() as lab:
        rig = Rig(lab)
        for packets, step in (("one packet", 0), ("varied packets", 7)):
            programs = {"empty program": (EMPTY.load({}), plain)}
            switches = []
            for name, (scheme, mode) in CONTENDERS.items():
                code, on_option = code_of(scheme, MAX_HOPS), mode.carrier == "option"
                switches.append(rig.switch(code, 4242, mode))
                template = compile_switch(code, mode)
                if step or on_option:  # Left alone, the option's hop counter would run past the code.
                    template = replace(template, instructions=_preamble(on_option, step) + template.instructions)
                programs[name] = template.load(switches[-1].maps), marked if on_option else plain
            runs = {name: partial(_nanoseconds, *how, rig.ingress.index) for name, how in programs.items()}
            with entered(rig.namespace):
                samples = interleave(runs, ROUNDS)
            assert all(sum(switch.counters()["action"].values()) == REPEAT * ROUNDS for switch in switches)
            yield (empty := Row(f"empty program, {packets}", "ns", samples.pop("empty program")))
            for name, values in samples.items():
                has_target = name.endswith("ipid") and not step
                yield Row(f"{name}, {packets}", "ns", values, empty, Target(most=2.2) if has_target else None)
