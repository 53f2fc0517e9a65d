"""`recipe-agent run`, as ports come, change and go."""

import json
import os
import re
import signal
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

from recipe_agent import switch_status
from recipe_ebpf.installed import Survey
from recipe_ebpf.kernel.netns import entered
from recipe_ebpf.ports import Port, PortFlag
from tests.support.agent import CAPABILITIES, Agent, leftovers
from tests.support.churn import FIRST_INDEX, delete_ports, make_ports
from tests.support.codes import code_of
from tests.support.commands import command, invoke, refusal, run, wait_for
from tests.support.lab import EMPTY, Chain, attach_to
from tests.support.routers import nft, send_datagrams, stack_on, wait_until_connected
from tests.support.traffic import steady_traffic

pytestmark = pytest.mark.kernel
FULL = pytest.mark.full


@pytest.fixture
def chain(lab):
    return Chain(lab, 1)


@pytest.fixture
def follow(chain, code_file, tmp_path):
    return lambda **settings: Agent(chain.lab, chain.routers[0], tmp_path, code_file("rs", 8), **settings)


def survey_of(namespace):
    with entered(namespace):
        return Survey()


def entry_of(namespace, name):
    survey = survey_of(namespace)
    return next(iter(survey.switches())).ports[next(port.index for port in survey.interfaces if port.name == name)]


def veth(name, peer_namespace, options=""):
    return f"link add {name} {options} type veth peer name {name} netns {peer_namespace}", f"link set {name} up"


@pytest.mark.parametrize("hook", ["xdp", "tc"])
def test_ports_that_come_late_are_renamed_or_made_again_and_one_load_serves_all(chain, follow, hook):
    lab, router = chain.lab, chain.routers[0]
    agent = follow(devices=["left", "late", "veth*"], hook=hook)
    agent.wait_for_line("waiting for late, veth*")
    (first,) = switch_status(netns=router)
    for lines, wanted in (
        ((*veth("late", chain.dst), *veth("veth1", chain.dst), *veth("other", chain.dst)), {"late", "veth1"}),
        (("link del late", *veth("late", chain.dst)), {"late", "veth1"}),
        (("link set veth1 down", "link set veth1 name gone", "link set gone up"), {"late"}),
        (("link set other down", "link set other name veth2", "link set veth2 up"), {"late", "veth2"}),
        (("link del left", "link del late", "link del veth2"), None),
        (veth("veth3", chain.dst), {"veth3"}),
    ):
        lab.ip(router, *lines)
        agent.wait_for_devices(set() if wanted is None else wanted | ({"left"} if "veth3" not in wanted else set()))
    assert switch_status(netns=router)[0].program_id == first.program_id
    wait_for(lambda: len(leftovers(router)) == 4)
    assert agent.stop() == 0
    assert leftovers(router) == []


def test_mtu_master_address_route_and_peer_are_followed(chain, follow):
    lab, router = chain.lab, chain.routers[0]
    agent = follow(devices=["left", "right"], carrier="option")
    lab.ip(chain.dst, "link set left mtu 1400")
    agent.promptly(lambda: entry_of(router, "right").mtu == 1400)
    lab.ip(router, "route add 10.77.0.0/16 dev right mtu 1300")
    agent.promptly(lambda: entry_of(router, "right").mtu == 1300)
    lab.ip(router, "link set right mtu 1290")
    agent.promptly(lambda: entry_of(router, "right").mtu == 0)

    agent.reload(carrier="ipid")
    listener = lab.listen(chain.dst, code_of("rs", 8))
    stack_on(chain, router, "left", "bridge")
    lab.ip(router, "link set top address 02:00:00:00:00:77")
    lab.ip(chain.src, "neigh flush all")
    left = next(port for port in survey_of(router).interfaces if port.name == "left")
    agent.promptly(lambda: survey_of(router).owner(left).ports.knows_mac(left.index, bytes.fromhex("020000000077")))
    wait_until_connected(chain)
    assert send_datagrams(chain) == 30
    assert listener.verdicts("udp") == [[17]]


def test_a_bridge_and_its_ports_never_both_count(chain, follow):
    agent, router = follow(devices=["left", "right", "top"]), chain.routers[0]
    chain.lab.ip(router, "link add top type bridge", "link set top up")
    agent.wait_for_devices({"left", "right", "top"})
    chain.lab.ip(router, *veth("extra", chain.dst), "link set extra master top", "link set left master top")
    agent.wait_for_devices({"left", "right", "extra"})
    chain.lab.ip(router, "link set left nomaster")
    agent.wait_for_devices({"left", "right", "top"})


def test_forwarding_follows_new_rules_and_the_other_end(chain, follow):
    lab, router = chain.lab, chain.routers[0]
    agent = follow(devices=["left", "right"], forward=True)
    attach_to(chain.dst, "left", EMPTY.load({}))
    agent.promptly(lambda: PortFlag.TAKES_REDIRECT in entry_of(router, "right").flags)
    assert send_datagrams(chain) == 30
    assert chain.counters(0)["forwarding"]["redirected"] > 20
    lab.ip(chain.dst, "link set left xdp off")
    agent.promptly(lambda: PortFlag.TAKES_REDIRECT not in entry_of(router, "right").flags)
    nft(chain, 0, "filter hook forward", "ct state invalid drop")
    agent.promptly(lambda: PortFlag.MAY_REDIRECT not in entry_of(router, "left").flags)


def test_a_port_that_moves_to_a_container_takes_no_program_along(chain, follow):
    lab, router = chain.lab, chain.routers[0]
    agent, container = follow(devices=["left", "veth*"]), lab.namespace("container")
    lab.ip(router, "link add veth1 type veth peer name veth2", "link set veth1 up")
    agent.wait_for_devices({"left", "veth1"})
    lab.ip(router, f"link set veth1 netns {container}")
    agent.promptly(lambda: leftovers(container) == [])


def test_a_bad_file_changes_nothing_and_a_good_one_loses_no_packet(chain, follow):
    agent, router = follow(devices=["left", "right"]), chain.routers[0]
    (before,) = switch_status(netns=router)
    with steady_traffic(chain):
        for change, message in (
            ({"foward": True}, "unknown key 'foward'"),
            ({"code": "missing"}, "cannot read"),
            ({"id": 70000}, "out of range"),
            ({"netns": "nowhere"}, "no network namespace 'nowhere'"),
            ({"edge": ["x"], "carrier": "option"}, "would go unguarded"),
        ):
            assert message in agent.reload(keep=False, **change)
            assert switch_status(netns=router)[0].program_id == before.program_id
        assert "recipe_agent_file_refused 1.0" in agent.metrics()
        assert "loaded switch 18" in agent.reload(id=18, devices=["left"], hook="tc")
    (after,) = switch_status(netns=router)
    assert (after.id, after.devices) == (18, {"left": "tc"})
    assert after.counters["action"]["multiply"] > 100
    metrics = agent.metrics()
    assert 'recipe_agent_ports{state="traced"} 1.0' in metrics
    assert "recipe_agent_file_refused 0.0" in metrics
    assert 'recipe_switch_encoded_packets_total{action="multiply",id="18"}' in metrics


def test_one_port_that_is_taken_does_not_hold_the_others_up(chain, follow):
    attach_to(chain.routers[0], "right", EMPTY.load({}))
    agent = follow(devices=["left", "right"])
    assert "use --hook tc" in agent.wait_for_line("right is not traced")
    agent.wait_for_devices({"left"})
    chain.lab.ip(chain.routers[0], "link set right xdp off")
    agent.wait_for_devices({"left", "right"})


@pytest.mark.parametrize("number", [signal.SIGKILL, pytest.param(signal.SIGUSR1, marks=pytest.mark.full)])
def test_without_the_agent_tracing_goes_on_and_the_next_one_takes_over(chain, follow, number):
    agent, listener = follow(devices=["left", "right"]), chain.lab.listen(chain.dst, code_of("rs", 8))
    assert "already follows" in run(*command("agent", "run", agent.file), check=False).stderr
    agent.stop(number)
    assert send_datagrams(chain) == 30
    assert listener.verdicts("udp") == [[17]]
    with steady_traffic(chain):
        follow(devices=["left", "right"])
    assert len(leftovers(chain.routers[0])) == 4
    assert "will undo this" in invoke("agent", "unload", "--config", agent.file).stderr


def test_after_an_overrun_it_looks_at_everything_again(chain, follow):
    lab, router = chain.lab, chain.routers[0]
    agent, container = follow(devices=["left", "veth*"], small_buffer=True), lab.namespace("container")
    lab.ip(router, *veth("veth0", chain.dst))
    agent.wait_for_devices({"left", "veth0"})
    agent.process.send_signal(signal.SIGSTOP)
    lab.ip(router, *(f"link set right mtu {1400 + n % 2}" for n in range(200)))
    lab.ip(router, *veth("veth1", chain.dst), f"link set veth0 netns {container}")
    agent.process.send_signal(signal.SIGCONT)
    agent.wait_for_devices({"left", "veth1"})
    assert leftovers(container) == []
    assert "recipe_agent_overruns_total 0" not in agent.metrics()


@FULL
def test_the_decoder_may_start_first(chain, follow, code_file):
    events = chain.lab.decoder(chain.routers[0], code_file("rs", 8))
    follow(devices=["left", "right"], egress=["right"])

    def is_traced():
        send_datagrams(chain)
        events.seen += events.decoder.poll(0.1)
        return events.matching(event="confirmed", path=[17])

    wait_for(is_traced)
    events.stop()
    assert set(switch_status(netns=chain.routers[0])[0].devices) == {"left", "right"}


def test_load_takes_patterns_too(chain, code_file):
    arguments = "agent", "load", code_file("rs", 8), "--id", 1, "--netns", chain.routers[0]
    assert "no interface 'eth*'" in refusal(*arguments, "--dev", "eth*")
    assert "right would go unguarded" in refusal(
        *arguments, "--dev", "l*", "--edge", "r*", "--carrier", "option", status=2
    )
    invoke(*arguments, "--dev", "*t")
    assert set(switch_status(netns=chain.routers[0])[0].devices) == {"left", "right"}


def descriptors(pid):
    """What a process holds while it waits: the kind of each descriptor, or the ID of its program or map."""

    def listing():
        with suppress(OSError):
            texts = {path: path.read_text() for path in Path(f"/proc/{pid}/fdinfo").iterdir()}
            kinds = {path: os.readlink(f"/proc/{pid}/fd/{path.name}").split(":")[0] for path in texts}
            return sorted(str(re.findall(r"(?m)^(?:prog|map)_id:.*", texts[path]) or kinds[path]) for path in texts)

    def at_rest():
        """A survey in progress has opened each map a second time."""
        found = listing() or []
        maps = [one for one in found if "map_id" in one]
        return len(set(maps)) == len(maps) and found == listing() and Counter(found)

    return wait_for(at_rest)


@FULL
@pytest.mark.parametrize(
    "settings",
    [{}, pytest.param({"hook": "tc"}, marks=FULL), pytest.param({"carrier": "option", "forward": True}, marks=FULL)],
    ids=str,
)
def test_many_ports_come_and_go_under_traffic_and_leave_nothing(chain, follow, size, settings):
    router, count = chain.routers[0], size(40, 200)
    agent = follow(devices=["left", "right", "veth*"], **settings)
    attached, held = leftovers(router), descriptors(agent.process.pid)
    switch = next(iter(survey_of(router).switches()))
    with steady_traffic(chain):
        assert len(make_ports(chain, count, count // 4)) == count
        wait_for(lambda: len(leftovers(router)) == 4 + 2 * count)
        assert switch.maps["ports"].keys()
        delete_ports(chain)
        wait_for(lambda: not switch.maps["ports"].keys() and switch.ports[FIRST_INDEX] == Port())
    assert leftovers(router) == attached
    wait_for(lambda: descriptors(agent.process.pid) <= held)

    programs, maps = {at.program.id for at in survey_of(router).egress}, {one.id for one in switch.maps.values()}
    programs.add(switch_status(netns=router)[0].program_id)
    switch.maps.clear()  # Our own hold on them.
    assert agent.stop() == 0

    def alive(kind):
        return {one["id"] for one in json.loads(run("bpftool", "-j", kind, check=False).stdout) if "id" in one}

    wait_for(lambda: not programs & alive("prog") and not maps & alive("map"))


@FULL
@pytest.mark.parametrize("dropped", CAPABILITIES)
def test_the_unit_grants_no_capability_that_it_could_do_without(chain, code_file, tmp_path, dropped):
    settings = {"version": 1, "code": str(code_file("rs", 8)), "id": 1, "devices": ["left"], "carrier": "option"}
    (tmp_path / "switch.yaml").write_text(json.dumps(settings))
    others = ",".join(["-all", *(one for one in CAPABILITIES if one != dropped)])
    arguments = "setpriv", "--bounding-set", others, *command("agent", "run", tmp_path / "switch.yaml")
    done = chain.lab.run(chain.routers[0], *arguments, check=False, timeout=30)
    assert done.returncode == 1
    assert dropped[1:].upper() in done.stderr
