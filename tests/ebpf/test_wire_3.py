"""The urgent pointer and tunnels: the programs and the capture reader against the model and literal bytes."""

import random
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scapy.layers.inet import TCP
from scapy.layers.l2 import Ether

from recipe_agent import Mode
from recipe_codes import Scope, UsageError, load_code
from recipe_decoder import Tunnel
from recipe_decoder.engine.tunnel_numbers import TunnelTable
from recipe_decoder.sources.capture.reader import read_arrivals
from recipe_decoder.sources.observations import from_records
from recipe_ebpf.kernel.ring import Ring
from recipe_ebpf.layers import read_urgent, write_urgent
from recipe_ebpf.programs import SwitchBuild
from recipe_ebpf.wire import OBSERVATION, SEEN_UNMARKED
from tests.support import model, urgent_model
from tests.support.captures import pcap
from tests.support.codes import code_of
from tests.support.packets import ETHER, ipv6, mutate
from tests.support.urgent_model import SPOILED, field_of, through, with_field
from tests.support.urgent_packets import (
    ALL_TUNNELS,
    FRAMES,
    ON_ID,
    TABLE,
    TUNNELS,
    URGENT,
    has_right_checksums,
    random_segment,
    tcp,
)

STORED = Path(__file__).parents[1] / "stored"
VECTORS = [line.split() for line in (STORED / "wire-v3.txt").read_text().splitlines() if not line.startswith("#")]
CODE = code_of("rs", 8, wire=3, tunnels=ALL_TUNNELS)
BOTH_HOOKS = pytest.mark.parametrize("hook", ["tc", pytest.param("xdp", marks=pytest.mark.full)])


def observations(sink):
    def find_tunnel(number):
        return Tunnel.unpack(sink.installed.maps["tunnels"].get(number.to_bytes(4, "little")))

    seen = Ring(sink.installed.maps["reports"], OBSERVATION).read(10**6)
    return list(from_records(seen[seen["flags"] & SEEN_UNMARKED == 0], find_tunnel))


@pytest.mark.kernel
@pytest.mark.any_kernel
@BOTH_HOOKS
def test_each_packet_is_marked_or_left_alone_and_counted(rig, hook):
    switch = rig.switch(CODE, 17, Mode(hook=hook))
    for name, (_, expected) in TABLE.items():
        frame = FRAMES[name]
        result, counters = rig.counted(rig.arrive, switch, frame)
        assert counters == {"multiply" if expected in (URGENT, ON_ID) else expected}, name
        marked = through(CODE, 17, frame) if expected == URGENT else frame
        assert result.frame == (model.through_ipid(CODE, 17, frame)[0] if expected == ON_ID else marked), name
        assert has_right_checksums(result.frame) or not has_right_checksums(frame), name


@pytest.mark.kernel
@BOTH_HOOKS
def test_a_path_through_any_tunnel_keeps_every_checksum_and_the_sink_restores_the_packet(rig, hook):
    rng, path = random.Random(1), [11, 65520, 33]
    kinds = [rng.choice([(None, None), *TUNNELS.values()]) for _ in range(150)]
    frames = sent = [random_segment(rng, outer) for outer, _ in kinds]
    for switch_id in path:
        outputs = [result.frame for result in rig.arrive(rig.switch(CODE, switch_id, Mode(hook=hook)), frames)]
        assert outputs == [through(CODE, switch_id, frame) for frame in frames]
        frames = outputs
    assert all(map(has_right_checksums, frames))

    sink = rig.sink(CODE, hook=hook)
    assert [result.frame for result in rig.arrive(sink, frames)] == sent
    for seen, frame, (_, tunnel) in zip(observations(sink), sent, kinds, strict=True):
        point = (urgent_model.packet_hash(CODE, frame) >> 32) * model.PRIME >> 32
        assert seen.codeword == (path[0] * point**2 + path[1] * point + path[2]) % model.PRIME
        assert (seen.carrier, seen.sport, seen.tunnel) == ("urgent", 40000, tunnel)


@pytest.mark.kernel
@pytest.mark.parametrize(
    ("scheme", "fragments", "hook"), [("dense", 2, "xdp"), pytest.param("rs", 4, "tc", marks=pytest.mark.full)]
)
def test_any_field_at_any_hop_matches_the_model(rig, scheme, fragments, hook):
    rng, code = random.Random(2), code_of(scheme, 8, fragments=fragments, wire=3)
    switch_id, hops = rng.randint(1, code.max_id), [rng.randrange(10) for _ in range(300)]
    fields = [rng.choice([0, SPOILED, model.PRIME, *rng.sample(range(65536), 5)]) for _ in hops]
    frames = [
        model.routed(with_field(random_segment(rng), field), hop) for field, hop in zip(fields, hops, strict=True)
    ]
    outputs = rig.cross(rig.switch(code, switch_id, Mode(hook=hook)), frames)
    assert outputs == [through(code, switch_id, frame, hop + 1) for frame, hop in zip(frames, hops, strict=True)]


@pytest.mark.kernel
def test_a_finished_checksum_that_looks_unfinished_is_never_corrupted(rig):
    """One in 65,536 equals the pseudo-header's sum. A last word of payload makes it so."""
    for outer in (None, TUNNELS["vxlan"][0]):

        def built(word, outer=outer):
            inner = ipv6() / tcp(payload=word.to_bytes(2))
            return bytes(ETHER / (outer / inner if outer else inner))

        frame = built(0)
        start = urgent_model.locate(frame)[0]
        pseudo = model.ones_sum(frame[start - 32 : start] + (6).to_bytes(2) + (len(frame) - start).to_bytes(2))
        frame = built((Ether(frame)[TCP].chksum - pseudo) % 0xFFFF)
        assert Ether(frame)[TCP].chksum == pseudo
        result, counters = rig.counted(rig.arrive, rig.switch(CODE, 17, Mode(hook="tc")), frame)
        assert (result.frame, counters) == (through(CODE, 17, frame), {"multiply"})
    frame = bytes(ETHER / ipv6() / tcp(chksum=model.ones_sum(bytes(ipv6())[8:] + (6).to_bytes(2) + (37).to_bytes(2))))
    result, counters = rig.counted(rig.arrive, rig.switch(code_of("dense", 8, fragments=2, wire=3), 17, Mode()), frame)
    assert (result.frame, counters) == (frame, {"checksum_unsure"})


@pytest.mark.kernel
def test_an_edge_discards_what_arrives_and_an_egress_port_puts_zero_back(rig):
    plain, code = FRAMES["ipv6"], code_of("rs", 8, wire=3)
    border = rig.switch(code, 17, Mode(hook="tc"), edge=True, egress=True)
    assert rig.cross(border, [with_field(plain, 4242)]) == [plain]
    assert [seen.codeword for seen in observations(border)] == [17]
    assert rig.arrive(border, [with_field(plain, 4242)])[0].frame == through(code, 17, plain)


@pytest.mark.kernel
@pytest.mark.parametrize(
    "code",
    [CODE, pytest.param(code_of("dense", 8, wire=3, scope=Scope.parse([], [], [], [], 0.5)), marks=pytest.mark.full)],
    ids=["rs", "sampled"],
)
def test_the_reader_sees_what_the_sink_sees(rig, tmp_path, code):
    rng, tunnels = random.Random(3), TunnelTable()
    seeds = [urgent_model.through_path(code, [5, 6], FRAMES[name]) for name in TABLE if TABLE[name][1] == URGENT]
    frames = [*FRAMES.values(), *seeds, *(mutate(rng, rng.choice(seeds), 200) for _ in range(30_000))]
    sink = rig.sink(code)
    rig.arrive(sink, frames)
    (tmp_path / "capture").write_bytes(pcap(frames))
    found = np.concatenate(
        [one.observations.copy() for one in read_arrivals(code, tmp_path / "capture", pytest.fail, tunnels=tunnels)]
    )
    captured = from_records(found[found["flags"] & SEEN_UNMARKED == 0], tunnels.find)
    live, captured = ([str(one).partition(",")[2] for one in seen] for seen in (observations(sink), captured))
    assert set(live) == set(captured)
    assert len(live) == len(captured) > 3000


@pytest.mark.kernel
@pytest.mark.parametrize(
    ("code", "hook"),
    [
        (CODE, "tc"),
        *(
            pytest.param(code_of(scheme, 8, wire=wire), hook, marks=pytest.mark.full)
            for scheme, wire, hook in product(("rs", "dense"), (1, 2, 3), ("xdp", "tc"))
        ),
    ],
)
def test_the_short_way_changes_no_answer(rig, code, hook):
    """A switch with an egress port has none."""
    rng = random.Random(4)
    names = "ipv4", "ipv4 ack", "ipv6", "ipv4 without timestamps", "vxlan, ipv4", "vxlan, ipv6"
    seeds = [model.routed(with_field(FRAMES[name], field), hops) for name in names for field, hops in ((0, 0), (9, 2))]
    frames = [frame for _ in range(6000) if len(frame := mutate(rng, rng.choice(seeds), 130)) >= 54]
    short, long = (rig.switch(code, 17, Mode(hook=hook), egress=egress) for egress in (False, True))
    for segment in (0, 2):
        assert [one.frame for one in rig.arrive(short, frames, segment=segment)] == [
            one.frame for one in rig.arrive(long, frames, segment=segment)
        ]
    counts = [one.installed.counters() for one in (short, long)]
    assert all(counts[0][group] == counts[1][group] for group in ("action", "untraced"))
    assert sum(counts[0]["action"].values()) > 1000


def test_the_model_gives_the_literal_vectors():
    assert len(VECTORS) > 20
    for name, switch_id, hop, before, after in VECTORS:
        assert through(load_code(STORED / name), int(switch_id), bytes.fromhex(before), int(hop)).hex() == after


@pytest.mark.kernel
@BOTH_HOOKS
def test_the_switch_gives_the_literal_vectors(rig, hook):
    for name, switch_id, _, before, after in VECTORS:
        switch = rig.switch(load_code(STORED / name), int(switch_id), Mode(hook=hook))
        assert rig.arrive(switch, [bytes.fromhex(before)])[0].frame.hex() == after


@pytest.mark.parametrize("code", [CODE, code_of("dense", 8, wire=3)], ids=["rs", "dense"])
def test_scapy_reads_and_writes_the_mark(code):
    for name in ("ipv4 ack", "freebsd's syn", "ipv6 without timestamps", "geneve, ipv6"):
        marked = through(code, 17, FRAMES[name])
        mark = read_urgent(code, Ether(marked), 1)
        assert mark == (urgent_model.packet_hash(code, marked), urgent_model.codeword_of(code, marked, 1))
        assert field_of(bytes(write_urgent(code, Ether(FRAMES[name]), mark.codeword, 1))) == field_of(marked)
        assert read_urgent(code, Ether(FRAMES[name])).codeword is None
    with pytest.raises(UsageError, match="only TCP on wire 3"):
        read_urgent(code, Ether(FRAMES["udp"]))


def test_modes_that_cannot_work_are_refused():
    with pytest.raises(UsageError, match="leave the carrier out"):
        SwitchBuild(CODE, Mode("option"))
    with pytest.raises(UsageError, match="leave forward out"):
        SwitchBuild(code_of("rs", 8, wire=3), Mode("option", forward=True))
    with pytest.raises(UsageError, match="use protocol t"):
        SwitchBuild(code_of("dense", 8, wire=3), Mode("option", "d"))
    with pytest.raises(UsageError, match="comes with a code of wire 3"):
        Mode("urgent")
