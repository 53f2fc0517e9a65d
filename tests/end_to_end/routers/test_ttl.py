"""Whatever a sender or a router does to the TTL, the answer is the whole path or none."""

import socket

import pytest

from recipe_agent import Mode
from tests.support.codes import code_of
from tests.support.lab import Chain
from tests.support.routers import load_one, nft, send_datagrams

pytestmark = pytest.mark.kernel

MODES = {"ipid": Mode(), "forward": Mode(forward=True), "option": Mode("option")}
RESET = "ip ttl set 64", "meta l4proto udp ip6 hoplimit set 64"


@pytest.fixture
def chain(lab):
    return Chain(lab, 3)


@pytest.mark.parametrize("mode", MODES)
def test_a_ttl_above_64_or_128_gives_incomplete(lab, chain, mode):
    path, listener = chain.load(code_of("rs", 8), MODES[mode]), lab.listen(chain.dst, code_of("rs", 8))
    for family in (4, 6) if mode == "option" else (4,):
        for ttl in (65, 66, 129, 130, 64, 128, 255):
            assert send_datagrams(chain, family=family, ttl=ttl) == 30
            assert listener.verdicts() == [path if ttl in (64, 128, 255) else "path_too_long"], ttl


@pytest.mark.full
def test_nor_does_a_code_that_counts_past_64_take_65_for_a_late_hop(lab, chain):
    chain.load(code_of("rs", 100), Mode(forward=True))
    listener = lab.listen(chain.dst, code_of("rs", 100))
    send_datagrams(chain, ttl=65)
    assert listener.verdicts() == ["path_too_long"]


@pytest.mark.parametrize("hook", ["prerouting", "postrouting"])
@pytest.mark.parametrize(("switches", "masquerade"), [([0, 1, 2], False), ([0, 1, 2], True), ([0, 2], False)])
def test_a_router_that_resets_the_ttl_gives_no_path_on_ipid(lab, chain, hook, switches, masquerade):
    chain.load(code_of("rs", 8), only=switches)
    nft(chain, 1, f"filter hook {hook}", f"ip ttl set {65 if hook == 'prerouting' else 64}")
    nft(chain, 1, "nat hook postrouting", "masquerade" * masquerade)
    listener = lab.listen(chain.dst, code_of("rs", 8))
    assert send_datagrams(chain, 300) == 300
    assert listener.verdicts() == ["path_too_long"]


@pytest.mark.parametrize("family", [4, 6])
@pytest.mark.parametrize("masquerade", [pytest.param(False, marks=pytest.mark.full), True])
def test_packets_too_large_for_the_option_do_not_start_a_path_after_a_reset(lab, chain, family, masquerade):
    lab.ip(chain.routers[2], "link set right mtu 1600")
    lab.ip(chain.dst, "link set left mtu 1600")
    path, listener = chain.load(code_of("rs", 8), Mode("option")), lab.listen(chain.dst, code_of("rs", 8))
    nft(chain, 1, "filter hook postrouting", *RESET)
    nft(chain, 1, "nat hook postrouting", "masquerade" * masquerade)
    assert send_datagrams(chain, size=1472 if family == 4 else 1452, family=family) == 30
    assert not any(isinstance(verdict, list) for verdict in listener.verdicts())
    send_datagrams(chain, family=family)
    assert listener.verdicts() == [path]


@pytest.mark.full
@pytest.mark.parametrize("mode", ["ipid", "option"])
def test_a_sender_whose_address_lies_behind_a_gateway_is_still_traced(lab, chain, mode):
    lab.ip(chain.src, "addr add 10.8.0.1/32 dev lo")
    lab.ip(chain.routers[0], "route add 10.8.0.1 via 10.9.1.1")
    path, listener = chain.load(code_of("rs", 8), MODES[mode]), lab.listen(chain.dst, code_of("rs", 8))
    sender, receiver = lab.socket(chain.src, socket.AF_INET, socket.SOCK_DGRAM), chain.udp_pair()[1]
    sender.bind(("10.8.0.1", 0))
    sender.connect(receiver.getsockname())
    for number in range(10):
        sender.send(number.to_bytes(4))
        receiver.recv(9)
    assert listener.verdicts() == [path]


@pytest.mark.parametrize("hook", ["xdp", pytest.param("tc", marks=pytest.mark.full)])
@pytest.mark.parametrize("switches", [[0, 2, 3], pytest.param([0, 1, 3], marks=pytest.mark.full), [1, 2, 3]], ids=str)
def test_rs_on_wire_2_with_an_edge_port_needs_no_ttl(lab, hook, switches):
    chain, code, mode = Chain(lab, 4), code_of("rs", 8, wire=2), Mode(hook=hook)
    path = chain.load(code, mode, only=switches)
    load_one(chain, switches[0], code, mode, edge=["left"])
    listener = lab.listen(chain.dst, code, hook=hook)
    for ttl in (32, 60, 64, 65, 66, 67, 68, 100, 129, 255):
        chain.ping(10, "-t", ttl)
        assert listener.verdicts() == [path], ttl
    nft(chain, 2, "filter hook postrouting", RESET[0])
    chain.ping(10)
    assert listener.verdicts() == [path]


def test_without_an_edge_port_rs_on_wire_2_starts_by_the_ttl_and_is_never_short(lab, chain):
    code = code_of("rs", 8, wire=2)
    path, listener = chain.load(code), lab.listen(chain.dst, code)
    send_datagrams(chain)
    assert listener.verdicts() == [path]
    send_datagrams(chain, ttl=60)
    assert listener.verdicts() == ["equations_disagree"]
    load_one(chain, 0, code, edge=["left"])
    nft(chain, 0, "nat hook postrouting", "masquerade")
    send_datagrams(chain, 100, ttl=65)
    assert listener.verdicts() == [path]


def test_a_neighbour_of_the_receiver_gives_no_event(lab, chain):
    code = code_of("rs", 8, wire=2)
    listener = lab.listen(chain.dst, code)
    lab.run(chain.routers[2], "ping", "-c", 40, "-i", 0.001, chain.target[4])
    assert listener.counters()["reported"]["observed"] == 40
    assert listener.verdicts() == []
