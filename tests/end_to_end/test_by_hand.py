"""The agent and the decoder on namespaces that the testbed did not make."""

import fcntl
import gc
import json
import os
import signal
import socket
import termios
import weakref
from pathlib import Path

import pytest

from recipe_agent import Mode, load_switch
from recipe_ebpf.installed import Survey
from recipe_ebpf.kernel.interfaces import list_interfaces
from recipe_ebpf.kernel.netns import entered
from tests.support.codes import code_of
from tests.support.commands import command, invoke, refusal, wait_for
from tests.support.lab import Chain
from tests.support.listener import listening
from tests.support.socket_options import MTU_DISCOVER, PMTUDISC_DO

pytestmark = pytest.mark.kernel


def iperf(chain, *options, family=4):
    chain.lab.run(chain.src, "iperf3", "--client", chain.target[family], *options)


def confirmed(events, **fields):
    return {tuple(event["path"]) for event in events.matching(event="confirmed", **fields)}


@pytest.mark.parametrize("flags", [[], pytest.param(["--forward"], marks=pytest.mark.full)], ids=["kernel", "forward"])
def test_ping_and_iperf3_give_the_path(lab, code_file, flags):
    chain, code = Chain(lab, 3), code_file("qps", 8)
    for router, switch_id in zip(chain.routers, chain.ids, strict=True):
        invoke("agent", "load", code, "--id", switch_id, "--dev", "left", "--dev", "right", "--netns", router, *flags)
    events = lab.decoder(chain.dst, code)
    lab.iperf_server(chain.dst)
    chain.ping(150, "-M", "do")
    iperf(chain, "--bytes", "20M")
    events.stop()
    assert confirmed(events, proto="icmp") == confirmed(events, proto="tcp") == {tuple(chain.ids)}
    assert all((chain.counters(place)["forwarding"]["redirected"] > 10_000) == bool(flags) for place in range(3))


@pytest.mark.parametrize(
    ("scheme", "protocol"),
    [pytest.param("qps", "t", marks=pytest.mark.full), pytest.param("qps", "d", marks=pytest.mark.full), ("rs", "t")],
)
def test_the_option_traces_both_families_across_ordinary_routers(lab, code_file, scheme, protocol):
    chain = Chain(lab, 5)
    path = chain.load(code_of(scheme, 8), Mode("option", protocol), only=[0, 2, 4])
    events = lab.decoder(chain.dst, code_file(scheme, 8))
    for family in (4, 6):
        sender, receiver = chain.udp_pair(family)
        for _ in range(200):
            sender.send(b"always the same")
            assert receiver.recv(99) == b"always the same"
        assert events.wait_for(event="confirmed", src=chain.source[family])["path"] == path


def test_ipid_crosses_a_nat_from_any_initial_ttl(lab, code_file):
    chain = Chain(lab, 3)
    path = chain.load(code_of("qps", 8))
    rules = "table ip nat { chain out { type nat hook postrouting priority 100; masquerade random; }; }"
    lab.run(chain.routers[1], "nft", rules)
    events = lab.decoder(chain.dst, code_file("qps", 8), "--no-known-paths")
    lab.iperf_server(chain.dst)
    iperf(chain, "--bytes", "2M")
    for ttl in (64, 128, 255):
        chain.ping(150, "-M", "do", "-t", ttl)
    events.stop()
    assert [event["path"] for event in events.matching(event="confirmed", proto="icmp", src="10.9.3.1")] == [path] * 3
    assert confirmed(events, proto="tcp", src="10.9.3.1") == {tuple(path)}


def test_an_ordinary_router_or_another_code_on_an_ipid_path_is_no_path(lab, code_file):
    chain = Chain(lab, 3)
    chain.load(code_of("rs", 8), only=[0, 2])
    events = lab.decoder(chain.dst, code_file("rs", 8))
    chain.ping(200, "-M", "do")
    chain.load(code_of("rs", 8, seed=1), only=[1])
    chain.ping(200, "-M", "do")
    assert [event.get("reason") for event in events.stop() if event["event"] != "decoded"] == ["equations_disagree"] * 2


def test_an_egress_switch_reports_for_a_host_that_runs_nothing(lab, code_file, tmp_path):
    chain, code, mode = Chain(lab, 3), code_of("rs", 8), Mode("option")
    path = chain.load(code, mode)
    load_switch(code, path[2], ["left", "right"], mode, netns=chain.routers[2], egress=["right"])
    events = lab.decoder(chain.routers[2], code_file("rs", 8))
    tcpdump = lab.tcpdump(chain.dst, tmp_path / "pcap", "-i", "left", "-c", 10, "ip[0] = 0x45 and icmp[0] = 8")
    chain.ping(10)
    assert events.wait_for(event="confirmed")["path"] == path
    assert tcpdump.wait(10) == 0
    events.stop()
    assert "runs code" in refusal("decoder", "run", code_file("qps", 8), "--dev", "left", "--netns", chain.routers[2])


def test_a_live_source_lets_go_of_its_maps_without_the_garbage_collector(lab, request):
    chain, code, mode = Chain(lab, 1), code_of("rs", 8), Mode("option")
    chain.load(code, mode, egress=["right"])
    gc.disable()
    request.addfinalizer(gc.enable)
    with listening(chain.routers[0], code, ["left"]) as listener:
        reader = weakref.ref(listener.source.readers[0])
    del listener
    assert reader() is None


@pytest.mark.full
def test_a_capture_on_the_last_link_gives_the_paths_of_the_live_daemon(lab, code_file, tmp_path):
    chain, code = Chain(lab, 3), code_file("qps", 8)
    chain.load(code_of("qps", 8))
    events = lab.decoder(chain.dst, code)
    lab.iperf_server(chain.dst)
    places = {"ethernet": ["-i", "right"], "cooked": ["-i", "any", "dst", chain.target[4]]}
    dumps = [lab.tcpdump(chain.routers[-1], tmp_path / name, "-s", 160, *how) for name, how in places.items()]
    iperf(chain, "--bytes", "2M", "--parallel", 3)
    chain.ping(150, "-M", "do")

    def paths(seen):
        return {(event["proto"], event["sport"], *event["path"]) for event in seen if event["event"] == "confirmed"}

    live = paths(events.stop())
    assert len(live) >= 4
    for name, dump in zip(places, dumps, strict=True):
        dump.terminate()
        dump.wait()
        assert (
            paths(map(json.loads, invoke("decoder", "read", code, tmp_path / name, "--json").stdout.splitlines()))
            == live
        )


@pytest.mark.full
@pytest.mark.parametrize("hook", ["xdp", "tc"])
def test_a_decoder_reads_every_device_that_it_is_given(lab, code_file, hook):
    chain = Chain(lab, 2)
    lab.ip(
        chain.routers[0],
        f"link add side up type veth peer name side netns {chain.dst}",
        "addr add 10.8.0.1/24 dev side",
    )
    lab.ip(chain.dst, "link set side up", "addr add 10.8.0.2/24 dev side")
    path = chain.load(code_of("rs", 8))
    events = lab.decoder(chain.dst, code_file("rs", 8), "--dev", "side", "--hook", hook)
    assert "already runs on side" in refusal(
        "decoder", "run", code_file("rs", 8), "--dev", "side", "--netns", chain.dst
    )
    sender, receiver = chain.udp_pair()
    for number in range(40):
        if number == 20:
            lab.ip(chain.routers[0], f"route add {chain.target[4]} via 10.8.0.2")
        sender.send(bytes([number]))
        receiver.recv(1)
    assert [(event["event"], event["path"]) for event in events.stop()[1:]] == [
        ("confirmed", path),
        ("changed", path[:1]),
    ]
    with entered(chain.dst):
        assert Survey().ingress == []


def test_the_daemon_takes_over_after_kill_9_and_cleans_up_on_sigterm(lab, code_file):
    def sinks():
        with entered(chain.dst):
            return [port.program_id for port in list_interfaces() if port.program_id]

    chain, code = Chain(lab, 2), code_file("rs", 8)
    path = chain.load(code_of("rs", 8))
    arguments = "decoder", "run", code, "--dev", "left", "--netns", chain.dst, "--json"
    first = lab.start(None, *command(*arguments))
    assert first.stdout.readline() == '{"event": "ready"}\n'
    assert "already runs on left" in refusal(*arguments)
    first.send_signal(signal.SIGKILL)
    first.wait()
    assert len(sinks()) == 1
    assert " 0% packet loss" in chain.ping(5)

    events = lab.decoder(chain.dst, code)
    chain.ping(10, "-M", "do")
    chain.ping(1, "-M", "do")
    assert [(event["event"], event["path"]) for event in events.stop()[1:]] == [
        ("confirmed", path),
        ("decoded", path),
    ]
    assert sinks() == []


@pytest.mark.parametrize("flags", [[], ["--json"]], ids=["text", "json"])
def test_a_signal_during_a_blocked_write_cuts_no_event(lab, code_file, flags):
    chain = Chain(lab, 1)
    chain.load(code_of("rs", 8))
    arguments = command("decoder", "run", code_file("rs", 8), "--dev", "left", *flags)
    daemon = lab.start(chain.dst, *arguments, env=os.environ | {"PYTHONUNBUFFERED": "1"})
    assert any("decoding on" in line for line in daemon.stderr)
    daemon.send_signal(signal.SIGSTOP)  # So that the events come in one batch, larger than the pipe.
    sender = lab.socket(chain.src, socket.AF_INET, socket.SOCK_DGRAM)
    # With IP_PMTUDISC_DO every ID is 0. A count of 2000 may pass one of the two that mean "no codeword".
    sender.setsockopt(*MTU_DISCOVER[4], PMTUDISC_DO)
    for port in range(2000, 4000):
        sender.sendto(b"x", (chain.target[4], port))
    daemon.send_signal(signal.SIGCONT)
    wait_for(lambda: int.from_bytes(fcntl.ioctl(daemon.stdout, termios.FIONREAD, bytes(4)), "little") > 60_000)
    daemon.terminate()
    wait_for(lambda: "ShdPnd:\t0000000000000000" in Path(f"/proc/{daemon.pid}/status").read_text())
    assert daemon.communicate(timeout=20)[0].count("decoded") == 2000
