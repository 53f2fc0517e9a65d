"""Beside earlier releases, and after them."""

import json

import pytest

from recipe_agent import Mode, switch_status, unload_switch
from tests.support.codes import code_of
from tests.support.commands import invoke, invoke_json, refusal
from tests.support.lab import Chain
from tests.support.routers import load_one, send_datagrams
from tests.support.traffic import steady_traffic

pytestmark = pytest.mark.kernel

BOTH = ["left", "right"]
MODES = {
    "ipid": (Mode(), []),
    "option": (Mode("option", "d", True), ["--carrier", "option", "--protocol", "d", "--forward"]),
}


@pytest.mark.parametrize("carrier", ["ipid", pytest.param("option", marks=pytest.mark.full)])
def test_a_chain_decodes_at_each_step_of_an_upgrade(lab, last_release, code_file, carrier):
    chain, code, (mode, flags) = Chain(lab, 3), code_of("dense", 8), MODES[carrier]
    load_one(chain, 1, code, mode)
    for place in (0, 2):
        last_release.load(code_file("dense", 8), chain.ids[place], chain.routers[place], BOTH, *flags)
    listener = lab.listen(chain.dst, code)
    for place in (0, 2, None):
        assert (send_datagrams(chain, 80), listener.verdicts()) == (80, [chain.ids])
        if place is not None:
            (status,) = invoke_json("agent", "status", "--netns", chain.routers[place])
            assert (status["id"], status["carrier"], status["hook"]) == (chain.ids[place], carrier, "xdp")
            assert status["devices"] == dict.fromkeys(BOTH, "native")
            with steady_traffic(chain):
                load_one(chain, place, code, mode)
            listener.finish()
            assert sum(chain.counters(place)["action"].values()) >= sum(status["counters"]["action"].values()) >= 80


def test_a_released_egress_switch_is_read_and_then_moves_to_the_tc_hook(lab, last_release, code_file):
    chain, code = Chain(lab, 1), code_of("rs", 8)
    last_release.load(
        code_file("rs", 8), chain.ids[0], chain.routers[0], BOTH, "--carrier", "option", "--egress", "right"
    )
    assert switch_status(netns=chain.routers[0])[0].egress == ["right"]
    listener = lab.listen(chain.routers[0], code)
    assert (send_datagrams(chain), listener.verdicts()) == (30, [chain.ids])
    assert load_one(chain, 0, code, Mode(hook="tc")) == dict.fromkeys(BOTH, "tc")
    assert "xdp" not in lab.ip(chain.routers[0], "link show")


def test_a_switch_of_the_first_release_is_replaced_only_by_force(lab, released, code_file):
    router = Chain(lab, 1).routers[0]
    released.load(code_file("rs", 8), 5, router, BOTH)
    loading = "agent", "load", code_file("rs", 8), "--id", 6, "--dev", "left", "--dev", "right", "--netns", router
    assert "--force" in refusal(*loading)
    invoke(*loading, "--force")
    assert [(switch.id, switch.devices) for switch in switch_status(netns=router)] == [
        (6, dict.fromkeys(BOTH, "native"))
    ]
    unload_switch(netns=router)
    assert "xdp" not in lab.ip(router, "link show")


def test_the_release_reads_wire_1_codes_and_refuses_wire_2(released, code_file):
    shown = json.loads(released.run("code", "show", code_file("qps", 8), "--json").stdout)
    assert shown["fingerprint"] == code_of("qps", 8).fingerprint
    for command in (("agent", "load", "--id", 1, "--dev", "x"), ("decoder", "read", "-")):
        done = released.run(*command[:2], code_file("rs", 8, wire=2), *command[2:], check=False)
        assert (done.returncode, "upgrade recipe-xdp" in done.stderr) == (1, True)


@pytest.mark.full
@pytest.mark.parametrize("carrier", MODES)
def test_a_released_decoder_reads_todays_switches(lab, released, code_file, carrier):
    chain = Chain(lab, 3)
    path = chain.load(code_of("dense", 8), MODES[carrier][0])
    with released.decoder(code_file("dense", 8), chain.dst, "left") as events:
        send_datagrams(chain, 80)
    assert [event["path"] for event in events if event["event"] == "confirmed"] == [path]
