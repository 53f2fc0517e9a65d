"""What real switches count on a link, beside what its cable's own rule has counted."""

import json
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.support.commands import invoke, wait_for
from tests.support.delay_line import delay_line
from tests.support.lab import EMPTY, attach_to
from tests.support.other_tools import OtherTool
from tests.support.routers import stack_on, wait_until_connected
from tests.support.watched import PATIENCE

pytestmark = pytest.mark.kernel
full = pytest.mark.full

AN_HOUR_FAST = "import time; now = time.time_ns; time.time_ns = lambda: now() + 3600 * 10**9"
AN_HOUR_FAST += "; time.time = lambda: time.time_ns() / 1e9"


def one_in(count):
    return f"numgen random mod {count} 0"


def counted(network, **filters):
    network.settle()
    return network.ask("counts", link=["r0", "r1"], **filters)


@contextmanager
def sending(network, rate, back=False):
    """For as long as the block takes, which depends on the machine's load."""
    stop = threading.Event()

    def keep_sending():
        while not stop.is_set():
            network.send(1, rate, back=back)

    with ThreadPoolExecutor(1) as pool:
        sender = pool.submit(keep_sending)
        try:
            yield
        finally:
            stop.set()
        sender.result()


def wait_until_compared(network):
    """If two agents report far apart, as in a guest, a new link is compared only from its third landmark."""
    network.send(2, 200)
    (row,) = counted(network)
    assert row["compared"] and not row["lost"]
    network.forget_past()


def check_count(network, match, seconds=1.5, rate=2000):
    network.cut(match)
    sent = network.send(seconds, rate)
    (row,), (dropped, _) = counted(network), network.dropped()
    print(f"{match}: sent {sent}, dropped {dropped}, counted {row}")
    assert dropped > 5 and row["lost"] == pytest.approx(dropped, rel=0.02, abs=5)
    assert row["packets"] == pytest.approx(sent, abs=10)
    return row


def check_blamed_count(network, found, earlier):
    """The cable is still cut, so it may lose a router's neighbour probe between two questions."""
    (later,) = network.ask("counts", link=["r0", "r1"])
    assert earlier["lost"] <= found["lost"] <= later["lost"]


def mend(network):
    network.lab.run(network.cable, "nft", "flush", "ruleset")
    with sending(network, 500):
        wait_for(lambda: all(row["ongoing"] is False for row in network.ask("blame")), PATIENCE)


def test_each_fault_of_a_cable_is_counted_and_named(watch, recommended):
    network = watch()
    network.start(recommended)
    for match, kind in ((one_in(20), "loss"), ("meta length > 1300", "mtu"), ("", "black_hole")):
        row = check_count(network, match, seconds=2.2, rate=500)
        (found,) = network.ask("blame")
        assert (found["kind"], found["names"], found["ports"]) == (kind, ["r0", "r1"], ["right", "left"])
        check_blamed_count(network, found["phases"][-1], row)
        # The flows are a sample of what crossed the link, and the routers' own neighbour probes cross it too.
        assert {(flow["proto"], flow["dport"]) for flow in found["hurt"]} - {("icmp", 0)} == {("udp", 9)}
        network.forget_past()
    assert [phase["kind"] for phase in found["phases"]] == ["loss", "mtu", "black_hole"]
    table = invoke("collector", "blame", "--url", network.collector.url).stdout
    assert "link r0 > r1 los" in table and "port right of r0 and port left of r1" in table
    mend(network)


@full
@pytest.mark.parametrize("hook", ["xdp", "tc"])
def test_the_count_is_right_from_one_in_ten_thousand_to_all(watch, recommended, hook):
    network = watch()
    network.start(recommended, hook=hook)
    earlier = 0
    for match, seconds, rate in (
        (one_in(10_000), 10, 20_000),
        (one_in(100), 3, 5000),
        ("numgen random mod 10 < 6", 3, 2000),
        ("", 3, 2000),
    ):
        row = check_count(network, match, seconds, rate)
        (found,) = wait_for(lambda: network.ask("blame"))
        assert found["lost"] - earlier == pytest.approx(row["lost"], abs=3)  # It is one incident, which gets worse.
        earlier = found["lost"]
        network.forget_past()


@full
@pytest.mark.any_kernel
@pytest.mark.parametrize(
    ("wire", "settings"),
    [
        (1, {"hook": "xdp"}),
        (1, {"hook": "tc", "carrier": "option"}),
        (3, {"hook": "xdp"}),
        (1, {"hook": "xdp", "forward": True}),
        (1, {"hook": "xdp", "forward": True, "carrier": "option", "egress": ["right"]}),
    ],
    ids=str,
)
def test_every_mode_counts(watch, code_file, wire, settings):
    network = watch()
    for namespace, port in ((network.cable, "west"), (network.dst, "left")) if "forward" in settings else ():
        attach_to(namespace, port, EMPTY.load({}))
    network.start(code_file("rs", 8, wire=wire), **settings)
    wait_until_compared(network)
    check_count(network, one_in(10), seconds=3, rate=200)
    assert bool(network.counters(0)["forwarding"]["redirected"]) == ("forward" in settings)


def overflows(network):
    """A veth that merges has a short ring. What does not fit is lost on the way too."""
    (east,) = json.loads(network.lab.run(network.cable, "ip", "-j", "-s", "link", "show", "east").stdout)
    return east["stats64"]["tx"]["dropped"]


@full
@pytest.mark.parametrize(
    ("hook", "cable_splits", "one_in_so_many"),
    [("tc", True, 100), ("tc", False, 100), ("tc", True, 10_000), ("xdp", True, 1000)],
)
def test_merged_packets_count_as_their_segments(watch, recommended, hook, cable_splits, one_in_so_many):
    """The sender counts them merged. The receiver gets them merged anew, or whole."""
    network = watch(offloads=True)
    if cable_splits:
        network.lab.run(network.routers[0], "ethtool", "-K", "right", "tso", "off", "gso", "off")
        network.lab.run(network.cable, "ethtool", "-K", "east", "tso", "off", "gso", "off")
        network.lab.run(network.routers[1], "ethtool", "-K", "left", "gro", "on")
    network.start(recommended, hook=hook)
    network.cut(one_in(one_in_so_many))
    overflowed_before = overflows(network)
    network.upload("--bytes", "300M" if one_in_so_many > 1000 or not cable_splits else "40M", "--bitrate", "400M")
    (row,), (packets, size) = counted(network), network.dropped()
    dropped = packets if cable_splits else (size - 52 * packets) / 1448
    overflowed = overflows(network) - overflowed_before
    print(f"dropped {dropped:.0f}, overflowed {overflowed}, counted {row}")
    assert dropped > 5 and row["lost"] == pytest.approx(dropped + overflowed, rel=0.02, abs=5)


def stacked(kind, options=""):
    def build(network):
        for router, port in zip(network.routers, ("right", "left"), strict=True):
            stack_on(network, router, port, kind, options=options)
        return ["left", "right", "top"]

    return build


def bonded(network):
    """Each packet takes the next of two cables."""
    for router, port, second in zip(network.routers, ("right", "left"), ("west2", "east2"), strict=True):
        stack_on(network, router, port, "bond", options="mode balance-rr")
        network.plug(router, "second", second)
        network.lab.ip(router, "link set second master top")
    network.lab.ip(
        network.cable, "link add sw2 up type bridge", "link set west2 master sw2", "link set east2 master sw2"
    )
    return ["left", "right", "second"]


@pytest.mark.parametrize(
    ("build", "hook"),
    [
        pytest.param(stacked("bridge"), "tc", marks=full, id="bridge"),
        pytest.param(stacked("macvlan"), "xdp", marks=full, id="macvlan"),
        pytest.param(stacked("vlan", "id 7"), "xdp", marks=pytest.mark.guest, id="vlan"),
        pytest.param(bonded, "tc", marks=pytest.mark.guest, id="bond"),
    ],
)
def test_stacked_devices_count_each_packet_once(watch, recommended, build, hook):
    network = watch()
    devices = build(network)
    for family in (4, 6):
        wait_until_connected(network, family)
    network.start(recommended, hook=hook, devices=devices)
    wait_until_compared(network)
    assert check_count(network, one_in(5), seconds=3, rate=200)["ports"] == ["top", "top"]


@full
def test_parallel_links_are_told_apart(watch, recommended):
    network = watch()
    near, far = network.routers
    network.lab.ip(
        near, f"link add second up type veth peer name second netns {far}", "addr add 10.9.7.1/24 dev second"
    )
    network.lab.ip(far, "addr add 10.9.7.2/24 dev second", "link set second up")
    network.lab.ip(near, "route replace default via 10.9.7.2")
    network.start(recommended, devices=["left", "right", "second"])
    network.cut("")
    network.send(3)
    assert {tuple(row["ports"]): row["loss"] > 0.9 for row in counted(network)} == {
        ("right", "left"): True,
        ("second", "second"): False,
    }
    assert [row["ports"] for row in network.ask("blame")] == [["right", "left"]]


@full
@pytest.mark.parametrize("hook", ["xdp", "tc"])
def test_no_upset_of_a_switch_reads_as_loss(watch, recommended, hook):
    network = watch()
    network.start(recommended, hook=hook)
    far, upsets = network.routers[1], []
    for place in (0, 1):
        upsets += [lambda place=place: network.agents[place].send_signal(signal.SIGHUP)]
        upsets += [
            lambda place=place, number=number: network.restart(place, number)
            for number in (signal.SIGUSR1, signal.SIGKILL, signal.SIGTERM)
        ]
    upsets += [
        lambda: invoke("agent", "unload", "--all", "--netns", far),
        lambda: OtherTool(far, ["left"]).attach(ahead=True),
    ]
    with sending(network, 1000):
        for upset in upsets:
            upset()
            network.settle(2.5)
    (row,) = counted(network)
    assert (row["lost"], network.ask("blame")) == (0, []) and row["compared"] > row["packets"] / 3


@full
def test_five_milliseconds_are_found_though_one_clock_is_an_hour_fast(watch, recommended):
    network = watch()
    network.start_agent(0, recommended)
    shifted = (
        "unshare",
        "--time",
        "--monotonic",
        3600,
        sys.executable,
        "-c",
        f"{AN_HOUR_FAST}; from recipe_agent.cli import main; main()",
    )
    network.start_agent(1, recommended, program=shifted)
    network.settle()
    with delay_line(network) as delay, sending(network, 100), sending(network, 100, back=True):
        network.settle(4)
        assert network.ask("blame") == []
        delay.value = 0.005
        network.settle(3)
        (row,) = network.ask("blame")
    assert (row["kind"], row["names"]) == ("slow", ["r0", "r1"]) and row["extra_delay"] == pytest.approx(0.005, rel=0.2)
    assert [round(row["clock_offset"]) for row in network.collector.ask("agents")] == [0, 3600]
