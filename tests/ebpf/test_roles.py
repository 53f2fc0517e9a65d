"""Scope, edge and egress ports, the MTU, and the sink."""

import random
import struct

import pytest
from scapy.layers.inet import ICMP, TCP, UDP

from recipe_agent import Mode
from recipe_codes import Scope
from recipe_decoder.observation import from_records
from recipe_ebpf.programs import load_sink_program
from recipe_ebpf.ring import Ring
from tests.support import model
from tests.support.codes import code_of
from tests.support.packets import CASES, DATAGRAM, ETHER, MAX_HOPS, SEGMENT, ipv4, ipv6

pytestmark = pytest.mark.kernel

OPTION = Mode("option")
TCP4, TCP6 = CASES["tcp"].frame, CASES["ipv6 tcp"].frame
FORGED = model.Mark(0xDEAD, 0xBEEF, 4, 255)


@pytest.fixture(scope="module")
def code():
    return code_of("rs", MAX_HOPS)


def test_the_scope_selects_by_prefix_protocol_and_port(rig):
    scope = Scope.parse(["10.1.0.0/25", "fd01::/120"], ["10.2.0.2/32", "fd02::/16"], ["tcp", "icmp"], ["80", "500-599"])
    inside = [ipv4() / SEGMENT, ipv4() / TCP(sport=599, dport=1), ipv4() / ICMP(), ipv6() / SEGMENT]
    outside = [ipv4(src="10.1.0.128") / SEGMENT, ipv4(dst="10.2.0.3") / SEGMENT, ipv4() / UDP(dport=80)]
    outside += [ipv4() / TCP(sport=600, dport=499), ipv6(src="fd01::100") / SEGMENT]
    for mode in (Mode(), OPTION):
        switch = rig.switch(code_of("rs", 3, scope=scope), 1, mode)
        for packets, counter in ((inside, "multiply"), (outside, "out_of_scope")):
            for packet in packets:
                if packet.version == 4 or mode == OPTION:
                    assert counter in rig.run_one(switch, bytes(ETHER / packet))[1], packet.summary()


@pytest.mark.parametrize("mode", [Mode(forward=True), Mode("option", "d", forward=True)], ids=["ipid", "option"])
def test_the_largest_scope_passes_the_verifier_with_every_feature_on(rig, mode):
    rng = random.Random(0)
    prefixes = [f"fd{n:02x}:{rng.getrandbits(16):x}:1:2:3:4:5:{n}/128" for n in range(128)]
    prefixes += [f"10.{n}.0.2/32" for n in range(128)]
    scope = Scope.parse(
        prefixes, prefixes, ["tcp", "udp", "icmp"], [f"{80 * n}-{80 * n + 9}" for n in range(256)], 0.999
    )
    code = code_of("ss", 8, fragments=4, scope=scope)
    switch = rig.switch(code, 1, mode, edge=mode.carrier == "option", egress=True)
    assert any("observed" in rig.run_one(switch, TCP4)[1] for _ in range(3))
    assert "observed" in rig.run_one(load_sink_program(code), model.routed(TCP4))[1]


def test_every_switch_and_the_sink_sample_the_same_packets(rig):
    code = code_of("rs", 3, scope=Scope(sample=0.25))
    frames = [TCP4[:38] + number.to_bytes(4) + TCP4[42:] for number in range(2000)]
    programs = [rig.switch(code, 1, Mode()), rig.switch(code, 2, Mode()), load_sink_program(code)]
    chosen = []
    for program in programs:
        outputs = [result.frame for result in rig.run(program, frames)]
        chosen.append([before != after for before, after in zip(frames, outputs, strict=True)])
        frames = list(map(model.routed, outputs))
    assert chosen[0] == chosen[1] == chosen[2]
    assert 420 < sum(chosen[0]) < 580


def test_on_the_option_the_first_switch_samples(rig):
    switch = rig.switch(code_of("rs", 3, scope=Scope(sample=0.25)), 1, OPTION)
    rig.run(switch, [TCP4] * 2000 + [model.put_option(TCP4, FORGED._replace(hop=1))] * 100)
    counters = switch.counters()
    assert 380 < counters["option"]["inserted"] < 620
    assert counters["action"]["multiply"] == counters["option"]["inserted"] + 100


@pytest.mark.parametrize("frame", [TCP4, TCP6], ids=["ipv4", "ipv6"])
def test_an_edge_port_starts_afresh_whatever_the_packet_claims(rig, code, frame):
    frame = model.routed(frame)
    result, counters = rig.run_one(rig.switch(code, 7, OPTION, edge=True), model.put_option(frame, FORGED))
    assert counters == {"untrusted", "multiply"}
    assert result.frame == model.through_option(code, 7, frame, "t", model.take_option(result.frame)[1].nonce)[0]


def test_an_edge_port_strips_the_option_from_what_it_cannot_trace(rig, code):
    frame = CASES["ttl 1"].frame
    result, counters = rig.run_one(rig.switch(code, 7, OPTION, edge=True), model.put_option(frame, FORGED))
    assert (result.frame, counters) == (frame, {"untrusted", "removed", "ttl_expired"})


@pytest.mark.parametrize("frame", [TCP4, TCP6], ids=["ipv4", "ipv6"])
def test_an_egress_switch_reports_the_option_and_removes_it(rig, code, frame):
    switch = rig.switch(code, 7, OPTION, egress=True)
    result, counters = rig.run_one(switch, model.put_option(frame, FORGED))
    assert (result.frame, counters) == (frame, {"multiply", "observed", "removed"})
    (seen,) = from_records(Ring(switch.maps["reports"]).read(10))
    assert (seen.hops, seen.sport, seen.dport, seen.carrier) == (5, 40000, 80, "option")


def test_past_the_last_hop_the_option_only_counts(rig, code):
    mark = FORGED._replace(hop=MAX_HOPS)
    result, counters = rig.run_one(rig.switch(code, 7, OPTION), model.put_option(TCP4, mark))
    assert (result.frame, counters) == (model.put_option(TCP4, mark._replace(hop=MAX_HOPS + 1)), {"path_too_long"})


def test_a_packet_loses_the_option_where_it_would_not_fit(rig, code):
    frame = CASES["full size"].frame
    result, counters = rig.run_one(rig.switch(code, 7, OPTION), model.put_option(frame, FORGED))
    assert (result.frame, counters) == (frame, {"exceeds_mtu", "removed"})


def test_the_mtu_setting_and_a_too_big_message_both_limit_the_option(rig, code):
    def grows(switch, length):
        return "inserted" in rig.run_one(switch, bytes(ETHER / ipv4() / UDP() / bytes(length - 28)))[1]

    switch = rig.switch(code, 7, Mode("option", mtu=1400))
    assert (grows(switch, 1392), grows(switch, 1393)) == (True, False)
    rig.run(switch, [bytes(ETHER / ipv4() / ICMP(type=3, code=4, nexthopmtu=1300) / ipv4() / DATAGRAM)])
    assert (grows(switch, 1292), grows(switch, 1293)) == (True, False)


def test_the_sink_resets_the_id_unless_asked_to_keep_it(rig, code):
    frame = model.through_path(code, [5, 6], TCP4)
    assert rig.run(load_sink_program(code), [frame])[0].frame == model.put_ipid(frame, 0)
    assert rig.run(load_sink_program(code, keep_marks=True), [frame])[0].frame == frame


def test_a_full_ring_is_counted_and_reading_goes_on_around_its_end(rig, code):
    sink, frame = load_sink_program(code, keep_marks=True), model.routed(TCP4)
    ring = Ring(sink.maps["reports"])
    rig.run(sink, [frame], repeat=ring.capacity + 50)
    assert sink.counters()["reported"] == {"observed": ring.capacity, "ring_full": 50, "sampled_out": 0}
    assert len(ring.read(10**6)) == ring.capacity
    rig.run(sink, [frame], repeat=1000)
    assert ring.read(10**6)["hops"].tolist() == [1] * 1000


def test_a_sampled_flow_is_thinned_out_and_others_are_not(rig, code):
    sink, frame = load_sink_program(code, keep_marks=True), model.routed(TCP4)
    ring = Ring(sink.maps["reports"])
    rig.run(sink, [frame])
    sink.maps["sampled"].put(ring.read(1)["flow"].tobytes(), struct.pack("QQ", 0, 0))
    rig.run(sink, [frame, model.routed(CASES["udp"].frame)], repeat=10_000)
    protocols = [seen.proto for seen in from_records(ring.read(10**6))]
    assert protocols.count("udp") == 10_000
    assert 1 <= protocols.count("tcp") == 10_000 - sink.counters()["reported"]["sampled_out"] < 5000
