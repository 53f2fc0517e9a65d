"""--traffic on real TCP, beside what nftables drops."""

import random
import re
import struct

import pytest

from recipe_agent import Mode
from recipe_codes import Code
from recipe_ebpf import wire
from recipe_ebpf.kernel.ring import Ring
from recipe_ebpf.programs import new_sink
from tests.support.codes import code_of
from tests.support.commands import command, invoke, json_lines, run, wait_for
from tests.support.lab import Chain
from tests.support.tcp import MS, MSS, frame_of, stream
from tests.support.traffic import transfer
from tests.support.tun import tun_cable

LAST_WORD = b"the last"
pytestmark = pytest.mark.kernel

DROP = "table inet t { chain f { type filter hook forward priority 0; iifname left %s counter drop; }; }"
SLOW_LINK = "rate 100mbit burst 3k limit 10m"
ONE_IN_A_HUNDRED = "meta length > 100 numgen random mod 100 < 1"
# Random losses now and then leave a window of three packets. Without timestamps the decoder then says it cannot tell.
EVENLY_SPACED = "meta length > 100 numgen inc mod 150 0"
# On so short a path, CUBIC at times keeps its window that small too. Reno's grows with each acknowledgement.
STEADY_WINDOW = "--congestion", "reno"


def totals(events):
    found = [event for event in events if event["event"] == "traffic"]
    return {name: sum(event.get(name, 0) for event in found) for name in ("packets", "bytes", "lost", "data_packets")}


def make_like_a_wire(chain):
    """A real path holds a window of packets, in order. On bare veths, the machine's load decides both."""
    chain.lab.run(chain.routers[-1], "tc", "qdisc", "add", "dev", "right", "root", "tbf", *SLOW_LINK.split())
    for node in (*chain.routers, chain.dst):
        run("ip", "netns", "exec", node, "sh", "-c", "echo 1 > /sys/class/net/left/queues/rx-0/rps_cpus")


def dropped(chain):
    """In packets of the wire's size."""
    packets, size = map(
        int,
        re.findall(r"packets (\d+) bytes (\d+)", chain.lab.run(chain.routers[1], "nft", "list", "ruleset").stdout)[0],
    )
    return max(packets, (size - 52 * packets) / 1448)


@pytest.mark.parametrize(
    ("hook", "offloads", "megabytes"),
    [
        ("xdp", "off", 100),
        pytest.param("tc", "off", 300, marks=pytest.mark.full),
        pytest.param("tc", "merged at the receiver", 100, marks=pytest.mark.full),
        ("tc", "on", 1500),
    ],
)
def test_the_loss_is_what_nftables_dropped(lab, code_file, hook, offloads, megabytes):
    chain, version = Chain(lab, 3, offloads=offloads != "off"), 1 if hook == "xdp" else 3
    if offloads == "merged at the receiver":
        for router in chain.routers[::2]:
            lab.run(router, "ethtool", "-K", "right", "tso", "off", "gso", "off")
        lab.run(chain.dst, "ethtool", "-K", "left", "gro", "on")
    chain.load(code_of("rs", 8, wire=version), Mode(hook=hook))
    lab.run(chain.routers[1], "nft", "-f", "-", input=DROP % ONE_IN_A_HUNDRED)
    events = lab.decoder(chain.dst, code_file("rs", 8, wire=version), "--hook", hook, "--traffic", "1")
    lab.iperf_server(chain.dst)
    # On one processor the sender does not reorder its own packets, which would make the count an estimate.
    lab.run(chain.src, "iperf3", "-A0,0", "--client", chain.target[4], "--bytes", f"{megabytes}M")
    found = totals(events.stop())
    assert dropped(chain) > 500
    assert found["lost"] == pytest.approx(dropped(chain), rel=0.1)
    assert found["data_packets"] == pytest.approx(megabytes * 2**20 / 1448, rel=0.05)
    assert {tuple(event["path"]) for event in events.matching(event="traffic")} == {tuple(chain.ids)}


@pytest.mark.full
@pytest.mark.parametrize(
    ("timestamps", "sender", "sack"),
    [
        (False, "accepts", True),
        *(
            pytest.param(*case, marks=pytest.mark.full)
            for case in (
                (False, "connects", True),
                (True, "accepts", True),
                (True, "connects", True),
                (False, "accepts", False),
            )
        ),
    ],
)
def test_the_loss_does_not_depend_on_tcps_options_or_on_who_connects(lab, code_file, timestamps, sender, sack):
    chain = Chain(lab, 3)
    chain.load(code_of("rs", 8, wire=3), Mode(hook="tc"))
    lab.set(chain.src, {"ipv4/tcp_timestamps": timestamps, "ipv4/tcp_sack": sack})
    make_like_a_wire(chain)
    lab.run(chain.routers[1], "nft", "-f", "-", input=DROP % EVENLY_SPACED)
    events = lab.decoder(chain.dst, code_file("rs", 8, wire=3), "--hook", "tc", "--traffic", "1")
    server, client, address = (
        (chain.src, chain.dst, chain.source[4]) if sender == "accepts" else (chain.dst, chain.src, chain.target[4])
    )
    lab.iperf_server(server)
    direction = ["--reverse"] * (sender == "accepts")
    lab.run(client, "iperf3", "-A0,0", "--client", address, "--bytes", "30M", *STEADY_WINDOW, *direction)
    found = totals(events.stop())
    sure = totals(event for event in events.matching(event="traffic") if "lost_unknown" not in event)
    share = sure["data_packets"] / found["data_packets"]
    print(f"dropped {dropped(chain):.0f}, reported {found['lost']}, sure of {share:.0%} of the packets")
    assert dropped(chain) > 120 and share > 0.3
    assert sure["lost"] == pytest.approx(share * dropped(chain), rel=0.2)


@pytest.mark.full
def test_ipv6_big_tcp_is_counted_live_and_in_a_capture(lab, code_file, tmp_path):
    chain, capture, code = Chain(lab, 1, link_mtu=1600, offloads=True), tmp_path / "capture", code_file("rs", 8, wire=3)
    for node, ports in ((chain.src, ["right"]), (chain.routers[0], ["left", "right"]), (chain.dst, ["left"])):
        lab.ip(node, *(f"link set {port} gso_max_size 196608" for port in ports))
    chain.load(code_of("rs", 8, wire=3), Mode(hook="tc"))
    events = lab.decoder(chain.dst, code, "--hook", "tc", "--traffic", "1")
    tcpdump = lab.tcpdump(chain.dst, capture, "-i", "left", "-s", "160")
    transfer(chain, 40, 6)
    live = totals(events.stop())
    tcpdump.terminate()
    tcpdump.wait(20)
    read = totals(json_lines(invoke("decoder", "read", code, capture, "--json", "--traffic", 1).stdout))
    assert lab.run(None, "tcpdump", "-nr", capture, "-c1", "greater 70000").stdout
    assert live["bytes"] == pytest.approx(40 * 2**20 * 1500 / 1428, rel=0.03)
    assert read["bytes"] == pytest.approx(live["bytes"], rel=0.1)  # tcpdump stops with some still in its buffer.


def test_an_exchange_of_single_packets_does_not_claim_to_have_lost_none(lab, code_file):
    chain = Chain(lab, 1)
    chain.load(code_of("rs", 8))
    events = lab.decoder(chain.dst, code_file("rs", 8), "--traffic", "100")
    client, server = lab.socket(chain.src), lab.socket(chain.dst)
    server.bind((chain.target[4], 0))
    server.listen()
    client.connect(server.getsockname())
    with server.accept()[0] as answering:
        for _ in range(30):
            client.send(b"?")
            answering.send(answering.recv(9))
            client.recv(9)
    busiest = max((one for one in events.stop() if one["event"] == "traffic"), key=lambda one: one["packets"])
    assert (busiest["lost_unknown"], "lost" in busiest) == ("single_packets", False)


def holding_back(share, places):
    rng, held = random.Random(17), []

    def disturb(packet):
        if packet and rng.random() < share:
            held.append([rng.randint(1, places), packet])
            return []
        for one in held:
            one[0] = one[0] - 1 if packet else 0
        due, held[:] = [one[1] for one in held if not one[0]], [one for one in held if one[0]]
        return [packet, *due]

    return disturb


@pytest.mark.full
def test_reordering_alone_is_no_loss(lab, code_file):
    chain = Chain(lab, 2)
    chain.load(code_of("rs", 8, wire=3), Mode(hook="tc"))
    lab.enter_context(tun_cable([chain.routers[-1], chain.dst], "late", holding_back(0.03, 8)))
    lab.ip(chain.routers[-1], "link set late txqueuelen 30000 up", f"route add {chain.target[4]} dev late")
    lab.ip(chain.dst, "link set late up")
    lab.set(chain.dst, {"ipv4/conf/all/rp_filter": 0, "ipv4/conf/late/rp_filter": 0})
    events = lab.decoder(chain.dst, code_file("rs", 8, wire=3), "--hook", "tc", "--traffic", "10", device="late")
    sent, received = transfer(chain, 60)
    found = totals(events.stop())
    out_of_order = int(lab.run(chain.dst, "nstat", "-asz", "TcpExtTCPOFOQueue").stdout.split()[2])
    assert (sent, out_of_order > 1000) == (received, True)
    assert found["lost"] < 1e-4 * found["packets"]


@pytest.mark.full
@pytest.mark.parametrize(("family", "carrier"), [(4, "ipid"), (6, "option")])
def test_a_capture_gives_the_same_counts_although_the_sink_samples(lab, code_file, tmp_path, family, carrier):
    chain, capture = Chain(lab, 2, link_mtu=1600), tmp_path / "capture.pcap"
    chain.load(code_of("rs", 8), Mode(carrier))
    lab.run(chain.routers[1], "nft", "-f", "-", input=DROP % ONE_IN_A_HUNDRED)
    events = lab.decoder(chain.dst, code_file("rs", 8), "--keep-marks", "--traffic", "0.2", "--listen", "9464")
    tcpdump = lab.tcpdump(chain.dst, capture, "-i", "left", "-s", "160", "--nano", "--packet-buffered")
    transfer(chain, 15, family)
    lab.run(chain.routers[1], "nft", "flush", "ruleset")  # An IPv6 ping is long enough for the rule.
    chain.ping(30, "-p", LAST_WORD.hex(), family=family)
    wait_for(lambda: capture.read_bytes().count(LAST_WORD * 4) == 2 * 30)  # With the replies.
    assert re.search(r"sampled_out_total [1-9]", lab.fetch(chain.dst, 9464, "/metrics"))
    tcpdump.terminate()
    assert "\n0 packets dropped" in tcpdump.stderr.read()
    live = totals(events.stop())
    read = totals(json_lines(invoke("decoder", "read", code_file("rs", 8), capture, "--json", "--traffic", 0.2).stdout))
    assert live["lost"] > 50
    assert read == live | {"lost": pytest.approx(live["lost"], rel=0.1)}


@pytest.mark.any_kernel
@pytest.mark.parametrize("hook", ["xdp", "tc"])
def test_the_sink_counts_every_packet_and_reports_those_out_of_sequence(hook):
    sink, segments = new_sink(Code("rs", 8), hook=hook, counts_traffic=True), stream(50, gap=MS, first=2**32 - 999)
    ring, program = Ring(sink.installed.maps["segments"], wire.SEGMENT), getattr(sink, f"at_{hook}")
    segments.append(segments.pop(30))
    for segment in segments:
        program.test_run(frame_of(segment, first_stamp=7))
    found = ring.read(100)
    odd = found[found["start"] != found["expected"]]
    numbers = [(row["start"] + 999, row["expected"] + 999, row["stamp"], row["newest"]) for row in odd]
    assert numbers == [(31 * MSS, 30 * MSS, 38, 36), (30 * MSS, 50 * MSS, 37, 56)]
    (key,) = sink.installed.maps["tallies"].keys()
    assert struct.unpack_from("3Q", sink.installed.maps["tallies"].get(key)) == (50, 50 * 152, 50)


def test_a_router_refuses_to_count(lab, code_file):
    chain = Chain(lab, 1)
    chain.load(code_of("rs", 8), egress=["right"])
    done = lab.run(
        chain.routers[0], *command("decoder", "run", code_file("rs", 8), "--dev", "left", "--traffic", 1), check=False
    )
    assert (done.returncode, "only a sink counts traffic" in done.stderr) == (2, True)
