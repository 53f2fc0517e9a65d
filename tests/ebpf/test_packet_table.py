"""Every odd packet: the verdict, the bytes and the counter."""

import random
from collections import Counter

import pytest

from recipe_agent import Mode
from recipe_ebpf.programs import load_sink_program
from tests.support import model
from tests.support.codes import code_of
from tests.support.packets import CASES, ETHER, MAX_HOPS, NEXT_MAC, OUT_MAC, SEGMENT, TABLE, TRACED, ipv4, mutate
from tests.support.rig import PASS, REDIRECT

pytestmark = pytest.mark.kernel

SWITCH_ID = 0xBEEF
MODES = [Mode(*how, forward) for how in model.KINDS for forward in (False, True)]
FORWARDED_MACS = bytes.fromhex((NEXT_MAC + OUT_MAC).replace(":", ""))


def label(mode):
    return f"{mode.carrier}-{mode.protocol}" + "-forward" * mode.forward


@pytest.fixture(scope="module")
def code():
    return code_of("ss", MAX_HOPS)


@pytest.fixture(scope="module", params=MODES, ids=label)
def loaded(request, rig, code):
    return request.param, rig.switch(code, SWITCH_ID, request.param)


def expectation(code, mode, case, output):
    frame, outcome = case.frame, getattr(case, mode.carrier)
    if outcome == "ipv6_needs_option" and mode.forward and case.option not in (TRACED, "exceeds_mtu"):
        outcome = case.option  # To forward IPv6 it parses it, and finds the nearer reason.
    counters = {outcome}
    if outcome == TRACED and mode.carrier == "ipid":
        frame, action = model.through_ipid(code, SWITCH_ID, frame)
        counters = {action}
    elif outcome == TRACED:
        nonce = model.take_option(output)[1].nonce
        frame, action = model.through_option(code, SWITCH_ID, frame, mode.protocol, nonce)
        counters = {action, "inserted"}
    if not mode.forward:
        return PASS, frame, counters
    if case.forwarding == "redirected":
        return REDIRECT, FORWARDED_MACS + model.routed(frame)[12:], counters | {"redirected"}
    return PASS, frame, counters | {case.forwarding}


def test_table(rig, code, loaded):
    mode, switch = loaded
    for case in TABLE:
        result, counters = rig.run_one(switch, case.frame)
        assert (result.verdict, result.frame, counters) == expectation(code, mode, case, result.frame), case.name


def test_a_wrong_checksum_stays_wrong_and_goes_to_the_kernel(rig, loaded):
    frame = bytes(ETHER / ipv4(chksum=0x0BAD) / SEGMENT)
    (result,) = rig.run(loaded[1], [frame])
    assert result.verdict == PASS
    assert result.frame != frame
    assert header_sum(result.frame) == header_sum(frame) != 0


def test_a_checksum_left_to_an_offload_goes_to_the_kernel(rig, code):
    frame = bytearray(CASES["tcp"].frame)
    frame[50:52] = model.ones_sum(frame[26:34] + bytes([0, 6, 0, len(frame) - 34])).to_bytes(2)
    result, counters = rig.run_one(rig.switch(code, 1, Mode(forward=True)), bytes(frame))
    assert result.verdict == PASS
    assert "kernel_checksum_pending" in counters


def is_ipv4(frame):
    start = model.link_size(frame)
    return frame[start - 2 : start] == b"\x08\x00" and len(frame) >= start + 20


def header_sum(frame):
    start = model.link_size(frame)
    return model.ones_sum(frame[start : start + 4 * (frame[start] & 15)])


def what_is_not_ours(frame, may_write_id):
    """The frame without the option, the IPv4 checksum, and the ID where that means nothing."""
    frame = bytearray(frame)
    while (found := model.take_option(bytes(frame)))[1]:
        frame = bytearray(found[0])
    start = model.link_size(frame)
    if is_ipv4(frame):
        frame[start + 10 : start + 12] = bytes(2)
        if may_write_id and int.from_bytes(frame[start + 6 : start + 8]) & 0x7FFF == 0x4000:
            frame[start + 4 : start + 6] = bytes(2)
    return bytes(frame)


@pytest.fixture(scope="module")
def mutants(size):
    rng = random.Random(4)
    seeds = [case.frame for case in TABLE if len(case.frame) < 200]
    marked = (case.frame for case in TABLE if case.option == TRACED)
    seeds += [model.put_option(frame, model.Mark(0x1111, 0x2222, 3, 2)) for frame in marked]
    return [mutate(rng, rng.choice(seeds)) for _ in range(size(20_000, 100_000))]


def check_mutants(rig, program, frames, may_write_id):
    """Returns how many frames had each verdict, changed or not."""
    counted = sum_outcomes(program)
    outcomes = Counter()
    for frame, result in zip(frames, rig.run(program, frames), strict=True):
        outcomes[result.verdict, result.frame != frame] += 1
        if result.frame == frame:
            continue
        if is_ipv4(frame):
            assert header_sum(result.frame) == header_sum(frame), frame.hex()
        if result.verdict == REDIRECT:
            frame = FORWARDED_MACS + model.routed(frame)[12:]
        assert what_is_not_ours(result.frame, may_write_id) == what_is_not_ours(frame, may_write_id), frame.hex()
    assert sum_outcomes(program) - counted == len(frames)
    return outcomes


def sum_outcomes(program):
    counters = program.counters()
    return sum(sum(counters[group].values()) for group in ("action", "reported", "untraced"))


def test_mutants_are_never_dropped_and_keep_every_byte_that_is_not_ours(rig, loaded, mutants):
    mode, switch = loaded
    outcomes = check_mutants(rig, switch, mutants, mode.carrier == "ipid")
    assert set(outcomes) == {(PASS, False), (PASS, True)} | ({(REDIRECT, True)} if mode.forward else set())
    assert min(outcomes.values()) > 0.02 * len(mutants)


def test_the_sink_does_no_harm_to_mutants_either(rig, code, mutants):
    assert set(check_mutants(rig, load_sink_program(code), mutants, True)) == {(PASS, False), (PASS, True)}
