"""Packets that offloads merge and split on the way."""

import json
import socket
import struct

import pytest

from recipe_agent import Mode
from recipe_ebpf.kernel import netlink
from recipe_ebpf.kernel.netns import entered
from tests.support import model
from tests.support.codes import code_of
from tests.support.commands import invoke, run
from tests.support.lab import Chain
from tests.support.packets import ETHER, TCP, ipv4
from tests.support.rig import Rig
from tests.support.routers import load_one, send_datagrams
from tests.support.socket_options import MTU_DISCOVER, PMTUDISC_DO, SO_RCVBUFFORCE, UDP_SEGMENT
from tests.support.traffic import transfer

pytestmark = pytest.mark.kernel

TC = Mode(hook="tc")


def offloads(chain, place, port, *settings):
    chain.lab.run(chain.routers[place], "ethtool", "-K", port, *settings)


def bulk(chain, megabytes=20, family=4):
    sent, received = transfer(chain, megabytes, family)
    assert sent == received


def agreeing(listener, path):
    """How many codewords the sink has reported, and how many of them the path does not explain."""
    records = listener.source.read_rest().observations
    code = listener.tracker.code
    wrong = 0
    for seen in records[records["hops"] <= code.max_hops]:
        field = 0
        for hop, switch_id in enumerate(path, 1):
            field = model.step(code, switch_id, hop, int(seen["hash"]), field)[0]
        wrong += model.to_codeword(code, field, int(seen["hash"]), len(path)) != seen["codeword"]
    listener.seen += [event for found in listener.tracker.observe(records) for event in found.events]
    return len(records), wrong


@pytest.mark.parametrize("scheme", ["rs", pytest.param("qps", marks=pytest.mark.full)])
@pytest.mark.parametrize("carrier", ["ipid", pytest.param("option", marks=pytest.mark.full)])
def test_on_wire_2_bulk_tcp_is_traced_through_splitting_and_merging(lab, scheme, carrier):
    chain, code = Chain(lab, 4, link_mtu=1600, offloads=True), code_of(scheme, 8, wire=2)
    offloads(chain, 0, "right", "tso", "off", "gso", "off")
    offloads(chain, 1, "left", "gro", "on")
    path = chain.load(code, Mode(carrier, hook="tc"))
    load_one(chain, 2, code, Mode(carrier))  # Native XDP has the router before it split them again.
    offloads(chain, 3, "left", "gro", "on")
    listener = lab.listen(chain.dst, code, hook="tc")
    bulk(chain)
    reported, wrong = agreeing(listener, path)
    assert reported > 200
    assert wrong <= reported // 2000  # One ID in 65,536 looks like that of an unmarked packet.
    assert listener.verdicts() == [path]
    assert chain.counters(2)["untraced"]["mid_burst"] > 5000 or carrier == "option"


@pytest.mark.parametrize("mode", [Mode(), TC], ids=["generic", "tc"])
def test_on_wire_1_a_merged_packet_is_left_alone_and_its_segments_spoil_nothing(lab, mode):
    chain, code = Chain(lab, 3, offloads=True), code_of("rs", 8)
    lab.ip(chain.src, "link set right mtu 60000")
    lab.ip(chain.routers[0], "link set left mtu 60000")
    path, listener = chain.load(code), lab.listen(chain.dst, code)
    assert load_one(chain, 0, code, mode)["left"] == ("generic" if mode == Mode() else "tc")
    bulk(chain)
    assert agreeing(listener, path)[1] == 0
    assert chain.counters(0)["untraced"]["merged"] > 100
    assert chain.counters(1)["untraced"]["merged"] > 10_000
    assert listener.verdicts() in ([path], [], ["too_few_packets"])  # It has its handshake and little else.


@pytest.mark.parametrize("wire", [1, 2])
def test_udp_gso_goes_untraced_and_spoils_nothing(lab, wire):
    chain, code = Chain(lab, 2, offloads=True), code_of("rs", 8, wire=wire)
    path, listener = chain.load(code, TC), lab.listen(chain.dst, code)
    sender, receiver = chain.udp_pair()
    sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 500)
    sender.setsockopt(*MTU_DISCOVER[4], PMTUDISC_DO)
    for number in range(40):
        sender.send(number.to_bytes(4) * (1000 if number % 2 else 10))
        assert sum(len(receiver.recv(999)) for _ in range(8 if number % 2 else 1)) == (4000 if number % 2 else 40)
    assert agreeing(listener, path) == (20, 0)
    assert (chain.counters(1)["untraced"]["merged"], listener.counters()["untraced"]["merged"]) == (20, 160)


def test_packets_merged_with_one_fixed_id_spoil_nothing(lab):
    chain, code = Chain(lab, 3), code_of("rs", 8, wire=2)
    rules = "table ip t { chain c { type filter hook output priority 0; ip id set 7; }; }"
    lab.run(chain.src, "nft", rules)
    lab.run(chain.src, "ethtool", "-K", "right", "tx", "on", "tso", "off", "gso", "off")
    lab.ip(chain.src, "link set right gso_max_segs 1")
    offloads(chain, 0, "left", "gro", "on")
    run("ip", "netns", "exec", chain.routers[0], "sh", "-c", "echo 200000 > /sys/class/net/left/gro_flush_timeout")
    path, listener = chain.load(code, TC), lab.listen(chain.dst, code)
    bulk(chain, 5)
    assert chain.counters(0)["untraced"]["merged"] > 0
    assert agreeing(listener, path)[1] == 0


def allow_big_tcp(namespace, port):
    """Debian 12's iproute2 lacks the IPv4 setting."""
    with entered(namespace):
        body = struct.pack("4xi8x", socket.if_nametoindex(port))
        body += b"".join(struct.pack("HHI", 8, kind, 180_000) for kind in (41, 63))  # IFLA_GSO_*MAX_SIZE
        assert netlink.send([struct.pack("IHH8x", 16 + len(body), 19, 5) + body]) == [0]  # RTM_SETLINK


def test_big_tcp_is_traced(lab):
    chain, code = Chain(lab, 2, offloads=True), code_of("rs", 8, wire=2)
    for namespace in (chain.src, *chain.routers):
        allow_big_tcp(namespace, "right")
    path, listener = chain.load(code, TC), lab.listen(chain.dst, code, hook="tc")
    capture = lab.socket(chain.dst, socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(0x0800))
    capture.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 26)
    bulk(chain, 30)
    assert any(capture.recv(20)[2:4] == bytes(2) for _ in range(200))
    reported, wrong = agreeing(listener, path)
    assert (reported > 100, wrong, listener.verdicts()) == (True, 0, [path])


def test_the_segment_count_comes_from_the_size_and_not_from_gso_segs(lab):
    rig, code = Rig(lab), code_of("rs", 8, wire=2)
    merged = bytes(ETHER / ipv4(ttl=62, id=100) / TCP(seq=1000, flags="PA") / bytes(2500))
    last = bytes(ETHER / ipv4(ttl=62, id=102) / TCP(seq=3000, flags="PA") / bytes(500))
    (result,) = rig.arrive(rig.switch(code, 7, TC), [merged], segment=1000)  # A test run leaves gso_segs at 0.
    field = int.from_bytes(model.through_ipid(code, 7, last)[0][18:20])
    assert result.frame == model.put_ipid(merged, (field - 2) % 2**16)


@pytest.mark.parametrize("mtu", [1500, 1400])
@pytest.mark.parametrize("holds", ["merged packets", "segments", "merged packets, from the middle"])
def test_captures_decode_on_wire_2(lab, code_file, tmp_path, holds, mtu):
    chain, code = Chain(lab, 2, link_mtu=mtu, offloads=True), code_of("rs", 8, wire=2)
    if holds == "segments":
        offloads(chain, 1, "right", "tso", "off", "gso", "off")
    for host in (chain.src, chain.dst):
        gateway = lab.ip(host, "route show default").split()[2]
        lab.ip(host, f"route replace default via {gateway}")
    path = chain.load(code, TC)
    only = "tcp and greater 2000" if "middle" in holds else "tcp"
    tcpdump = lab.tcpdump(chain.dst, tmp_path / "pcap", "-i", "left", "-Q", "in", "-s", 160, "-c", 400, only)
    bulk(chain, 60)
    assert tcpdump.wait(10) == 0
    lines = invoke("decoder", "read", code_file("rs", 8, wire=2), tmp_path / "pcap", "--json").stdout.splitlines()
    assert [event["path"] for event in map(json.loads, lines) if event["event"] not in ("ready", "decoded")] == [path]


@pytest.mark.any_kernel
@pytest.mark.parametrize("hook", ["xdp", "tc"])
def test_a_sink_on_a_tunnel_keeps_the_running_checksum_right(lab, hook):
    chain, code = Chain(lab, 1), code_of("rs", 8)
    router = chain.routers[0]
    lab.run(router, "ethtool", "-K", "right", "tx", "off")
    for namespace, remote, end in ((router, chain.target[4], 1), (chain.dst, "10.9.2.1", 2)):
        lab.ip(namespace, f"link add vx up mtu 1450 type vxlan id 1 dstport 4789 remote {remote} udpcsum")
        lab.ip(namespace, f"addr add fd06::{end}/64 dev vx nodad")
    chain.target = {6: "fd06::2"}
    path, listener = chain.load(code, Mode("option")), lab.listen(chain.dst, code, ["vx"], hook)
    assert send_datagrams(chain, family=6) == 30
    assert listener.verdicts() == [path]
