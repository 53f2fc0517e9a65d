"""What the router decides after the packet has arrived: NAT, rules, ECMP, firewalls and tunnels."""

import socket

import pytest

from recipe_agent import Mode
from tests.support import model
from tests.support.codes import code_of
from tests.support.lab import Chain
from tests.support.packets import ETHER, UDP, ipv4
from tests.support.rig import Rig, as_forwarded
from tests.support.routers import OptionWatch, load_one, nft, send_datagrams, wait_until_connected
from tests.support.traffic import transfer

pytestmark = pytest.mark.kernel

OPTION = Mode("option")
CARRIERS = pytest.mark.parametrize("mode", [Mode(), OPTION], ids=["ipid", "option"])


@pytest.fixture
def code():
    return code_of("rs", 8)


def add_side_link(lab, chain, mtu):
    """A second link from the last router to the receiver, which nothing uses yet."""
    router = chain.routers[-1]
    lab.ip(router, f"link add side mtu {mtu} type veth peer name side mtu {mtu} netns {chain.dst}")
    for namespace, end in ((router, 1), (chain.dst, 2)):
        lab.ip(namespace, f"addr add 10.8.0.{end}/24 dev side", f"addr add fd08::{end}/64 dev side", "link set side up")


@pytest.mark.parametrize("family", [4, 6])
@pytest.mark.parametrize("cause", ["mark", "route"])
def test_the_option_never_pushes_a_packet_over_a_limit_that_is_decided_late(lab, code, family, cause):
    chain = Chain(lab, 1, link_mtu=1600)
    router, target, gateway = chain.routers[0], chain.target[family], "10.8.0.2" if family == 4 else "fd08::2"
    add_side_link(lab, chain, 1400 if cause == "mark" else 1600)
    if cause == "mark":
        nft(chain, 0, "filter hook prerouting", "meta mark set 7")
        lab.run(router, "ip", f"-{family}", "rule", "add", "fwmark", 7, "table", 7)
    lab.ip(router, f"route add {target} via {gateway} " + ("table 7" if cause == "mark" else "mtu 1400"))
    wait_until_connected(chain, family)
    chain.load(code, OPTION)
    watch, headers = OptionWatch(lab, chain.dst, "side"), 28 if family == 4 else 48
    room = 8 if family == 4 else 16
    for length, options in ((1400 - room, 5), (1401 - room, 0), (1400, 0)):
        assert send_datagrams(chain, 5, length - headers, family) == 5
        assert watch.count() == options
    sent, received = transfer(chain, 1, family)
    assert sent == received


def test_a_veth_whose_peer_is_narrower_gets_no_more_than_the_peer_takes(lab, code):
    chain = Chain(lab, 1, link_mtu=1600)
    lab.ip(chain.dst, "link set left mtu 1500")
    chain.load(code, OPTION)
    assert send_datagrams(chain, 5, 1472) == 5


def test_a_merged_packet_gets_the_option_only_if_each_segment_has_room(lab):
    chain = Chain(lab, 1, offloads=True)
    lab.run(chain.routers[0], "ethtool", "-K", "right", "tso", "off", "gso", "off")
    chain.load(code_of("rs", 8, wire=2), Mode("option", hook="tc"))
    for family in (4, 6):
        sent, received = transfer(chain, 4, family)
        assert sent == received
    assert '"dropped":0,"carrier_errors"' in lab.run(chain.routers[0], "ip", "-j", "-s", "link", "show", "right").stdout


@pytest.mark.parametrize("hook", ["xdp", "tc"])
def test_the_firewall_never_sees_the_option(lab, code, hook):
    chain = Chain(lab, 2)
    path, listener = chain.load(code, Mode("option", hook=hook)), lab.listen(chain.dst, code)
    nft(chain, 1, "filter hook prerouting", "ip hdrlength > 5 drop", "ip6 nexthdr != { udp, icmpv6 } drop")
    assert [send_datagrams(chain, family=family) for family in (4, 6)] == [30, 30]
    assert listener.verdicts() == [path, path]


def test_ipv6_flows_keep_their_legs_under_the_default_ecmp_hash(lab, code):
    chain = Chain(lab, 2)
    add_side_link(lab, chain, 1500)
    lab.ip(chain.dst, "addr add fd07::1 dev lo nodad")
    lab.ip(chain.routers[1], f"route add fd07::1 nexthop via fd08::2 nexthop via {chain.target[6]}")
    receiver = lab.socket(chain.dst, socket.AF_INET6, socket.SOCK_DGRAM)
    receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    receiver.bind(("fd07::1", 9))
    senders = [lab.socket(chain.src, socket.AF_INET6, socket.SOCK_DGRAM) for _ in range(24)]

    def legs(size):
        return [sender.sendto(bytes(size), ("fd07::1", 9)) and receiver.recvmsg(1, 99)[1][0][2] for sender in senders]

    before = legs(100)
    chain.load(code, OPTION)
    assert legs(100) == legs(1452) == before
    assert (len(set(before)), sum(chain.counters(1)["action"].values())) == (2, 24)


@CARRIERS
def test_a_flow_that_the_first_router_port_forwards_is_traced_once_and_whole(lab, code, mode):
    chain = Chain(lab, 3)
    path, listener = chain.load(code, mode), lab.listen(chain.dst, code)
    load_one(chain, 0, code, mode, egress=["left"], edge=["left"] * (mode == OPTION))
    at_border = lab.listen(chain.routers[0], code)
    nft(chain, 0, "nat hook prerouting", f"ip daddr 10.9.1.2 dnat ip to {chain.target[4]}")
    assert send_datagrams(chain, target="10.9.1.2") == 30
    assert (listener.verdicts(), at_border.verdicts()) == ([path], [])


@pytest.mark.full
@CARRIERS
def test_an_egress_switch_reports_the_true_ends_of_a_flow_and_flows_to_itself(lab, code, mode):
    chain = Chain(lab, 2)
    path = chain.load(code, mode)
    load_one(chain, 1, code, mode, egress=["right"])
    listener, watch = lab.listen(chain.routers[1], code, ["left", "right"]), OptionWatch(lab, chain.dst, "left")
    nft(chain, 1, "nat hook prerouting", f"ip daddr 10.7.0.1 dnat ip to {chain.target[4]}")
    nft(chain, 1, "nat hook postrouting", "masquerade")
    for address in ("10.7.0.1", "10.9.2.2"):
        lab.run(chain.src, "ping", "-c", 10, "-i", 0.001, address)
    found = [(event.src, event.dst, list(event.path)) for event in listener.finish() if event.event != "decoded"]
    assert found == [(chain.source[4], chain.target[4], path), (chain.source[4], "10.9.2.2", path)]
    assert watch.count() == 0


def test_identical_packets_of_two_flows_never_swap_their_marks(lab, code):
    rig = Rig(lab)
    switch = rig.switch(code, 7, OPTION)
    marks = [model.Mark(1, nonce, 2, 255) for nonce in (111, 222)]
    frames = [model.put_option(bytes(ETHER / ipv4(ttl=62) / UDP(sport=mark.nonce) / b"same"), mark) for mark in marks]
    inside = [as_forwarded(result.frame) for result in rig.arrive(switch, frames)]
    first, second = (model.take_option(frame)[1] for frame in rig.leave(switch, inside))
    assert (first, second.nonce) == (None, 222)
