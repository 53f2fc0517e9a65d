"""Real traffic through a chain, in each carrier and mode."""

import random
import re

import pytest

from recipe_agent import Mode
from recipe_decoder import read_capture
from recipe_ebpf.programs import new_sink
from tests.support import model
from tests.support.codes import code_of
from tests.support.commands import run
from tests.support.lab import Chain, Lab, attach_to
from tests.support.traffic import transfer

pytestmark = pytest.mark.kernel

MODES = {
    f"{carrier}-{protocol}" + "-forward" * forward: Mode(carrier, protocol, forward)
    for carrier, protocol in model.KINDS
    for forward in (False, True)
}
FAULTY = "_ws.malformed || ip.checksum.status == 0 || tcp.checksum.status == 0 || udp.checksum.status == 0"


def attach_sink(chain, keep_marks=False):
    attach_to(chain.dst, "left", new_sink(code_of("qps", 8), keep_marks).at_xdp)


@pytest.fixture(
    scope="module", params=[pytest.param(name, marks=[pytest.mark.full] * ("-d" in name)) for name in MODES]
)
def chain(request):
    """Its links leave room for the option on a full-size packet."""
    with Lab() as lab:
        chain = Chain(lab, 3, link_mtu=1600)
        chain.mode = MODES[request.param]
        chain.load(code_of("qps", 8), chain.mode)
        attach_sink(chain)
        yield chain


def encoded(chain):
    return sum(chain.counters(2)["action"].values())


def exchange_datagrams(chain, family):
    sender, receiver = chain.udp_pair(family)
    full = 1472 if family == 4 else 1452
    for length in (0, 1, full - 16, full - 8, full, full + 1, 9000, 60_000):
        datagram = random.Random(length).randbytes(length)
        sender.send(datagram)
        assert receiver.recv(1 << 16) == datagram


@pytest.mark.parametrize("family", [4, 6])
def test_tcp_keeps_its_checksum(chain, family, size):
    before, megabytes = encoded(chain), size(16, 1024)
    sent, received = transfer(chain, megabytes, family)
    assert sent == received
    if family == 4 or chain.mode.carrier == "option":
        assert encoded(chain) - before > megabytes * 700


@pytest.mark.parametrize("family", [4, 6])
def test_traceroute_sees_each_router(chain, family):
    hops = [f"10.9.{n}.2" if family == 4 else f"fd09:{n}::2" for n in range(1, 5)]
    for method in ("--udp", "--icmp", "--tcp"):
        output = chain.lab.run(chain.src, "traceroute", "-nF", "-q1", "-N1", "-m6", method, chain.target[family]).stdout
        assert [line.split()[1] for line in output.splitlines()[1:]] == hops


def test_datagrams_of_any_size_arrive_and_tshark_finds_no_fault(chain, tmp_path):
    attach_sink(chain, keep_marks=True)
    tcpdump = chain.lab.tcpdump(chain.dst, tmp_path / "pcap", "-i", "left", "-s", 2000, "-c", 1000, "-Q", "in")
    for family in (4, 6):
        exchange_datagrams(chain, family)
        chain.ping(3, family=family)
    for family in (6, 4):
        transfer(chain, 1, family)
    assert tcpdump.wait(10) == 0
    attach_sink(chain)
    carriers = [seen.carrier for seen in read_capture(code_of("qps", 8), tmp_path / "pcap")]
    assert carriers.count(chain.mode.carrier) > 0.95 * len(carriers) > 100  # Two notes in transit can share a slot.
    checks = [f"-o{layer}.check_checksum:TRUE" for layer in ("ip", "tcp", "udp")]
    assert run("tshark", "-nr", tmp_path / "pcap", *checks, "-Y", FAULTY).stdout == ""


@pytest.mark.parametrize("family", [4, 6])
def test_path_mtu_discovery_across_a_narrower_link(chain, family):
    lab, (_, near, far) = chain.lab, chain.routers
    lab.ip(near, "link set right mtu 1300")
    lab.ip(far, "link set left mtu 1300")
    sent, received = transfer(chain, 2, family)
    assert sent == received
    assert re.search(r"mtu (\d+)", lab.ip(chain.src, f"route get {chain.target[family]}"))[1] == "1300"
    assert " 0% packet loss" in chain.ping(3, "-M", "do", "-s", 1272 if family == 4 else 1252, family=family)


@pytest.mark.parametrize("family", [4, 6])
def test_path_mtu_discovery_when_an_ordinary_router_has_the_narrow_link(lab, family):
    chain = Chain(lab, 3)
    lab.ip(chain.routers[1], "link set right mtu 1300")
    lab.ip(chain.routers[2], "link set left mtu 1300")
    chain.load(code_of("rs", 8), Mode("option"), only=[0, 2])
    sent, received = transfer(chain, 2, family)
    assert sent == received
    assert chain.counters(0)["untraced"]["exceeds_mtu"] > 1000


@pytest.mark.parametrize("mode", [Mode(forward=True), Mode("option", forward=True)], ids=["ipid", "option"])
def test_a_sender_with_checksum_offload_gets_through(lab, mode):
    chain = Chain(lab, 2)
    lab.run(chain.src, "ethtool", "-K", "right", "tx", "on")
    chain.load(code_of("rs", 8), mode)
    for family in (4, 6):
        sent, received = transfer(chain, 2, family)
        assert sent == received
        exchange_datagrams(chain, family)
    assert chain.counters(0)["forwarding"]["kernel_checksum_pending"] > 1000
