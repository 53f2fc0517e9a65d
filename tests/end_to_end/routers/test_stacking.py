"""Bridges, macvlans and other devices on top of one another."""

import pytest

from recipe_agent import Mode, switch_status, unload_switch
from recipe_codes import RecipeError
from tests.support.codes import code_of
from tests.support.commands import invoke, refusal
from tests.support.lab import Chain
from tests.support.routers import OptionWatch, load_one, send_datagrams, stack_on, wait_until_connected

pytestmark = pytest.mark.kernel

OPTION = Mode("option")
GUEST = pytest.mark.guest


@pytest.fixture
def code():
    return code_of("rs", 8)


@pytest.fixture
def chain(lab):
    return Chain(lab, 3)


def stack_left(chain, place, kind):
    """On the router's left port. A VLAN needs one at the other end too."""
    stack_on(chain, chain.routers[place], "left", kind, options="id 5" * (kind == "vlan"))
    if kind == "vlan":
        stack_on(chain, [chain.src, *chain.routers][place], "right", kind, options="id 5")
    wait_until_connected(chain)


@pytest.mark.parametrize("mode", [Mode(), OPTION], ids=["ipid", "option"])
@pytest.mark.parametrize(
    "kind",
    [
        "bridge",
        pytest.param("macvlan", marks=pytest.mark.full),
        pytest.param("vlan", marks=GUEST),
        pytest.param("bond", marks=GUEST),
    ],
)
def test_a_router_counts_once_whichever_devices_are_listed(lab, chain, code, kind, mode):
    stack_left(chain, 1, kind)
    path, listener = chain.load(code, mode), lab.listen(chain.dst, code)
    for devices in (["left"], ["left", "top"], ["top", "left"], ["top"]):
        unload_switch(netns=chain.routers[1])
        for _ in range(2):
            load_one(chain, 1, code, mode, devices)
        assert send_datagrams(chain, 10) == 10
        assert listener.verdicts() == [path], devices
    unload_switch(["top"], netns=chain.routers[1])
    assert switch_status(netns=chain.routers[1]) == []


def test_a_second_load_above_or_below_the_first_is_refused(lab, chain, code, code_file):
    stack_left(chain, 1, "bridge")
    for first, second in (("left", "top"), ("top", "left")):
        load_one(chain, 1, code, devices=[first])
        with pytest.raises(RecipeError, match=f"{first} runs switch .* would count twice; give both with --dev"):
            load_one(chain, 1, code, devices=[second])
        assert load_one(chain, 1, code, devices=[first, second]) == {"left": "native"}
        assert [list(switch.devices) for switch in switch_status(netns=chain.routers[1])] == [["left"]]
        assert unload_switch(["top"], netns=chain.routers[1]) == ["left"]
    load_one(chain, 1, code, devices=["top"])
    assert "count twice" in refusal("decoder", "run", code_file("rs", 8), "--dev", "left", "--netns", chain.routers[1])


@pytest.mark.full
@pytest.mark.parametrize(
    ("mode", "wire"), [(Mode(), 1), (OPTION, 1), (Mode(hook="tc"), 2)], ids=["ipid", "option", "wire-2"]
)
def test_a_box_that_bridges_a_flow_is_no_hop(lab, chain, mode, wire):
    code, (first, box, last) = code_of("rs", 8, wire=wire), chain.routers
    lab.ip(
        box,
        "link add br0 up type bridge",
        *(
            f"{verb} {port}" + " master br0" * (verb == "link set")
            for port in ("left", "right")
            for verb in ("addr flush dev", "link set")
        ),
    )
    lab.ip(last, "addr add 10.9.2.3/24 dev left", "route replace 10.9.1.0/24 via 10.9.2.1")
    lab.ip(first, "route replace default via 10.9.2.3")
    wait_until_connected(chain)
    path, listener = chain.load(code, mode), lab.listen(chain.dst, code)
    assert send_datagrams(chain) == 30
    assert listener.verdicts() == [path[::2]]
    assert chain.counters(1)["untraced"]["not_routed"] >= 30


def test_hosts_on_one_lan_get_no_option(lab, code):
    chain = Chain(lab, 1)
    lab.ip(chain.routers[0], "link add br0 up type bridge", "link set left master br0", "link set right master br0")
    lab.ip(chain.src, "addr add 10.9.2.9/24 dev right")
    wait_until_connected(chain)
    chain.load(code, OPTION, edge=["left"])
    watch = OptionWatch(lab, chain.dst, "left")
    assert send_datagrams(chain) == 30
    assert watch.count() == 0


@pytest.mark.full
@pytest.mark.parametrize("egress", ["right", "top"])
@pytest.mark.parametrize(
    "kind", [pytest.param("bridge", marks=pytest.mark.full), "macvlan", pytest.param("bond", marks=GUEST)]
)
def test_egress_holds_on_any_device_of_a_stack(lab, chain, code, kind, egress):
    stack_on(chain, chain.routers[2], "right", kind)
    wait_until_connected(chain)
    path, watch = chain.load(code, OPTION), OptionWatch(lab, chain.dst, "left")
    send_datagrams(chain, 5)
    assert watch.count() == 5
    load_one(chain, 2, code, OPTION, egress=[egress])
    listener = lab.listen(chain.routers[2], code)
    assert send_datagrams(chain) == 30
    assert (watch.count(), listener.verdicts()) == (0, [path])


@pytest.mark.parametrize("devices", [["top"], ["top", "left"]], ids=str)
@pytest.mark.parametrize(
    "kind",
    [
        "bridge",
        pytest.param("macvlan", marks=pytest.mark.full),
        pytest.param("vlan", marks=GUEST),
        pytest.param("bond", marks=GUEST),
    ],
)
def test_edge_holds_on_a_device_above_a_port(lab, chain, code, kind, devices):
    stack_left(chain, 1, kind)
    path, listener = chain.load(code, OPTION, only=[0, 2]), lab.listen(chain.dst, code)
    load_one(chain, 1, code, OPTION, devices, edge=["top"])
    assert send_datagrams(chain, 10) == 10
    assert listener.verdicts() == [[chain.ids[1], path[1]]]


@pytest.mark.parametrize(("mode", "wire"), [(Mode(), 1), (OPTION, 1), (Mode(), 2)], ids=["ipid", "option", "wire-2"])
def test_an_address_that_is_newer_than_the_load_never_shortens_the_path(lab, chain, mode, wire):
    code = code_of("rs", 8, wire=wire)
    path, listener = chain.load(code, mode), lab.listen(chain.dst, code)
    stack_left(chain, 1, "macvlan")
    listener.finish()
    assert send_datagrams(chain) == 30
    (verdict,) = listener.verdicts()
    assert verdict == path if mode == OPTION else isinstance(verdict, str)
    assert "the address of top is new" in invoke("agent", "doctor", "--hook", "tc", "--netns", chain.routers[1]).stdout
    load_one(chain, 1, code, mode)
    send_datagrams(chain)
    assert listener.verdicts() == [path]
