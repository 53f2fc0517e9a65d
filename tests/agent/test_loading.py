import itertools
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from recipe_agent import Mode, load_switch, switch_status, unload_switch
from recipe_codes import RecipeError
from recipe_ebpf.attach import attach
from recipe_ebpf.interfaces import list_interfaces
from recipe_ebpf.netns import entered
from recipe_ebpf.syscall import Program
from tests.support.codes import code_of
from tests.support.commands import invoke, invoke_json, refusal, run
from tests.support.lab import EMPTY, Chain, attach_to
from tests.support.traffic import steady_traffic

pytestmark = pytest.mark.kernel

BOTH = "--dev", "left", "--dev", "right"


@pytest.fixture
def chain(lab):
    return Chain(lab, 1)


@pytest.fixture
def agent(chain, code_file):
    """The arguments of a command on the router."""

    def arguments(verb, *rest, switch_id=17):
        code = [code_file("rs", 8), "--id", switch_id] if verb == "load" else []
        return "agent", verb, *code, "--netns", chain.routers[0], *rest

    return arguments


def programs(namespace):
    with entered(namespace):
        return {port.name: Program.open(port.program_id).name for port in list_interfaces() if port.program_id}


def add_stranger(namespace, device):
    attach_to(namespace, device, replace(EMPTY, name="firewall").load({}))


def test_load_status_unload(chain, agent):
    invoke(*agent("load", *BOTH))
    chain.ping(5, "-M", "do")
    (status,) = invoke_json(*agent("status"))
    assert (status["id"], status["fingerprint"]) == (17, code_of("rs", 8).fingerprint)
    assert status["devices"] == {"left": "native", "right": "native"}
    assert (status["counters"]["action"]["multiply"], status["counters"]["untraced"]["df_clear"]) == (5, 5)
    assert "multiply 5" in invoke(*agent("status")).stdout
    assert "unloaded" in invoke(*agent("unload", *BOTH)).stderr
    assert "nothing was loaded" in invoke(*agent("unload", "--all")).stderr
    assert programs(chain.routers[0]) == {}


def test_bad_input_leaves_nothing(chain, agent, tmp_path):
    (tmp_path / "cut").write_text('{"format": "recipe-code", "ver')
    assert "no interface 'eth9'" in refusal(*agent("load", "--dev", "left", "--dev", "eth9"))
    assert "not an Ethernet" in refusal(*agent("load", "--dev", "lo"))
    assert "no network namespace 'nowhere'" in refusal(*agent("load", *BOTH, "--netns", "nowhere"))
    assert "damaged or truncated" in refusal("agent", "load", tmp_path / "cut", "--id", 1, *BOTH)
    assert "use carrier option" in refusal(*agent("load", *BOTH, "--protocol", "d"), status=2)
    for switch_id in ("0", "65521", "10.0.0.1"):
        assert "from 1 to 65520" in refusal(*agent("load", *BOTH, switch_id=switch_id), status=2)
    assert programs(chain.routers[0]) == {}


def test_without_root_or_bcc(agent, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: 1000)
        for arguments in (
            agent("load", *BOTH),
            agent("status"),
            agent("unload", "--all"),
            ("testbed", "up", "chain:2"),
        ):
            assert "needs root; run it with sudo" in refusal(*arguments)
    monkeypatch.setattr("recipe_ebpf.compiler.glob", lambda pattern: [])
    assert "apt-get install python3-bpfcc" in refusal(*agent("load", *BOTH))
    assert "apt-get install python3-bpfcc" in invoke(*agent("doctor"), status=1).stdout


def test_another_program_is_named_and_left_unless_forced(chain, agent):
    add_stranger(chain.routers[0], "right")
    for verb in ("load", "unload"):
        assert "right runs the XDP program firewall" in refusal(*agent(verb, *BOTH))
    invoke(*agent("unload", "--all"))
    assert programs(chain.routers[0]) == {"right": "firewall"}
    invoke(*agent("load", *BOTH, "--force"))
    assert programs(chain.routers[0]) == {"left": "recipe_switch", "right": "recipe_switch"}


def test_a_load_that_fails_on_one_interface_is_undone_on_the_others(chain, monkeypatch):
    router, code = chain.routers[0], code_of("rs", 8)
    load_switch(code, 1, ["left"], netns=router)

    def attach_after_a_rival(program, targets):
        add_stranger(None, "right")
        return attach(program, targets)

    monkeypatch.setattr("recipe_agent.switch.attach", attach_after_a_rival)
    with pytest.raises(RecipeError, match="cannot change right"):
        load_switch(code, 2, ["left", "right"], netns=router)
    assert [switch.id for switch in switch_status(netns=router)] == [1]
    assert programs(router) == {"left": "recipe_switch", "right": "firewall"}


def test_where_native_xdp_is_refused_it_falls_back_and_says_so(lab, code_file):
    chain = Chain(lab, 1, link_mtu=60_000)
    result = invoke("agent", "load", code_file("rs", 8), "--id", 1, "--dev", "left", "--netns", chain.routers[0])
    assert "left is in the slower generic mode" in result.stderr
    chain.ping(3, "-M", "do")
    assert chain.counters(0)["action"]["multiply"] == 3


@pytest.mark.parametrize("mode", [Mode(), pytest.param(Mode("option", forward=True), marks=pytest.mark.full)], ids=str)
def test_a_hundred_reloads_lose_no_packet(lab, mode):
    chain, codes = Chain(lab, 2), [code_of("rs", 8), code_of("qps", 8)]
    chain.load(codes[0], mode)
    with steady_traffic(chain) as count:
        for number in range(100):
            load_switch(codes[number % 2], 1 + number, ["left", "right"], mode, netns=chain.routers[number // 2 % 2])
    print(f"{count[0]} packets")
    assert sum(chain.counters(0)["action"].values()) == count[0] > 100


def test_unloading_a_neighbour_does_not_cut_a_forwarding_switch_off(lab):
    chain = Chain(lab, 2)
    chain.load(code_of("rs", 8), Mode(forward=True))
    chain.ping(5)
    assert chain.counters(0)["forwarding"]["redirected"] >= 5
    unload_switch(netns=chain.routers[1])
    assert " 0% packet loss" in chain.ping(5)


# The agent, but killed by SIGKILL just before its n-th call that can change the kernel.
KILLED_AGENT = """
import itertools, os, signal, sys
from recipe_agent.cli import main
from recipe_ebpf import netlink, syscall

def deadly(function, calls=itertools.count(), last=int(sys.argv.pop(1))):
    def call(*arguments):
        if next(calls) == last:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)
    return call

netlink.send, syscall.Map.put = deadly(netlink.send), deadly(syscall.Map.put)
main()
"""


@pytest.mark.parametrize("verb", ["load", "unload"])
def test_after_kill_9_at_any_step_traffic_flows_and_the_next_command_works(chain, agent, verb):
    options = (*BOTH, "--forward") if verb == "load" else BOTH
    with steady_traffic(chain):
        for step in itertools.count():
            invoke(*agent("load", *BOTH, switch_id=1))
            done = run(sys.executable, "-c", KILLED_AGENT, step, *agent(verb, *options)[1:], check=False)
            found = [(switch.id, len(switch.devices)) for switch in switch_status(netns=chain.routers[0])]
            assert found in ([(1, 2)], [(17, 2)] if verb == "load" else [])
            invoke(*agent("unload", *BOTH))
            if done.returncode != -signal.SIGKILL:
                break
    assert (done.returncode, step > 0) == (0, True)


def test_apply_makes_the_switch_match_its_file(chain, code_file, tmp_path):
    router = chain.routers[0]
    chain.load(code_of("rs", 8))
    (tmp_path / "network.code").write_bytes(code_file("ss", 4, fragments=2).read_bytes())
    stored = (Path(__file__).parents[1] / "stored/switch-v1.yaml").read_text()
    (tmp_path / "switch.yaml").write_text(f"{stored}netns: {router}\n")
    invoke("agent", "apply", tmp_path / "switch.yaml")
    (switch,) = switch_status(netns=router)
    wanted = {"id": 167772177, "carrier": "option", "protocol": "d", "forward": True, "mtu": 1400}
    assert switch == replace(switch, **wanted, devices={"left": "native"}, edge=["left"], egress=["right"])

    (tmp_path / "switch.yaml").write_text(f"{stored}netns: {router}\nfoward: no\n")
    assert "line 12: unknown key 'foward'" in refusal("agent", "apply", tmp_path / "switch.yaml")
    assert switch_status(netns=router)[0].program_id == switch.program_id


def test_doctor_and_load_forward_name_the_remedies(chain, agent):
    chain.lab.set(chain.routers[0], {"ipv4/ip_forward": 0, "ipv4/fib_multipath_hash_policy": 2})
    chain.lab.run(chain.src, "ethtool", "-K", "right", "tx", "on")
    for output in (invoke(*agent("doctor")).stdout, invoke(*agent("load", *BOTH, "--forward")).stderr):
        for remedy in ("net.ipv4.ip_forward=1", "ethtool -K right tx off", "right cannot take a redirect", "0 or 1"):
            assert remedy in output
