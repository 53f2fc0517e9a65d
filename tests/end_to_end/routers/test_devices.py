"""Cards, tunnels and IPsec, and the tc hook as each kernel has it."""

import socket

import pytest

from recipe_agent import Mode, load_switch, switch_status, unload_switch
from recipe_codes import RecipeError
from recipe_ebpf.compiler import Template
from recipe_ebpf.kernel import tc
from recipe_ebpf.kernel.interfaces import list_interfaces, select
from recipe_ebpf.kernel.netns import entered
from recipe_ebpf.kernel.syscall import SCHED_CLS
from tests.support.codes import code_of
from tests.support.commands import run
from tests.support.lab import Chain, Lab
from tests.support.routers import load_one, send_datagrams, wait_until_connected
from tests.support.traffic import transfer
from tests.support.tun import tun_cable

pytestmark = [pytest.mark.kernel, pytest.mark.any_kernel]

GUEST = pytest.mark.guest
OPTION, TC = Mode("option"), Mode(hook="tc")
TUNNEL_ENDS = ("10.9.2.1", "10.9.2.2")


def route_over(chain, device):
    """Send all between the first two routers over a device that both have."""
    for place, near, net in ((0, 1, 3), (1, 2, 1)):
        chain.lab.ip(
            chain.routers[place],
            f"link set {device} up",
            f"addr add 10.6.0.{near}/24 dev {device}",
            f"addr add fd06::{near}/64 dev {device}",
            f"route replace 10.9.{net}.0/24 via 10.6.0.{3 - near}",
            f"route replace fd09:{net}::/64 dev {device}" + f" via fd06::{3 - near}" * (device == "card"),
        )
    wait_until_connected(chain)


def add_tunnel(chain, kind):
    lab = chain.lab
    if kind == "tun":
        lab.enter_context(tun_cable(chain.routers[:2], "tunnel"))
    keys = [run("wg", "genkey").stdout for _ in TUNNEL_ENDS] if kind == "wireguard" else []
    for place, (local, remote) in enumerate((TUNNEL_ENDS, TUNNEL_ENDS[::-1])):
        router = chain.routers[place]
        if kind == "wireguard":
            lab.ip(router, "link add tunnel type wireguard")
            peer = "peer", run("wg", "pubkey", input=keys[1 - place]).stdout.strip(), "endpoint", f"{remote}:51820"
            own = "listen-port", 51820, "private-key", "/dev/stdin"
            lab.run(router, "wg", "set", "tunnel", *own, *peer, "allowed-ips", "0.0.0.0/0,::/0", input=keys[place])
        elif kind != "tun":
            lab.ip(router, f"link add tunnel type {kind} local {local} remote {remote}")
    route_over(chain, "tunnel")


@pytest.mark.parametrize("kind", ["tun", *(pytest.param(kind, marks=GUEST) for kind in ("gre", "ipip", "wireguard"))])
def test_a_hop_without_ethernet_is_traced(lab, kind):
    chain = Chain(lab, 2)
    add_tunnel(chain, kind)
    for mode, wire, families in ((TC, 2, [4]), (OPTION, 1, [4] if kind == "ipip" else [4, 6])):
        code = code_of("rs", 8, wire=wire)
        load_one(chain, 0, code, mode, ["left", "tunnel"])
        assert load_one(chain, 1, code, mode, ["tunnel", "right"])["tunnel"] == ("tc" if mode == TC else "generic")
        with Lab() as scope:
            listener = scope.listen(chain.dst, code, hook=mode.hook)
            for family in families:
                assert send_datagrams(chain, 10, family=family) == 10
                assert listener.verdicts("udp") == [chain.ids]
                sent, received = transfer(chain, 1, family)
                assert sent == received
                assert all(verdict == chain.ids for verdict in listener.verdicts() if isinstance(verdict, list))


@GUEST
@pytest.mark.parametrize(
    ("mode", "wire"),
    [(Mode(forward=True), 1), (Mode("option", forward=True), 1), (Mode(), 2), (TC, 2)],
    ids=["forward", "option", "wire-2", "tc"],
)
def test_ipsec_keeps_its_traffic_and_its_mtu_and_hides_no_switch(lab, mode, wire):
    chain, code = Chain(lab, 2), code_of("rs", 8, wire=wire)
    nets = "10.9.1.0/24", "10.9.3.0/24"
    for place, router in enumerate(chain.routers):
        for way, order in enumerate((slice(None), slice(None, None, -1))):
            ends = "src {} dst {} proto esp".format(*TUNNEL_ENDS[order])
            lab.ip(router, f"xfrm state add {ends} spi {way + 1} mode tunnel aead rfc4106(gcm(aes)) 0x{'ab' * 20} 128")
            for direction in ("out",) if way == place else ("in", "fwd"):
                lab.ip(
                    router,
                    "xfrm policy add src {} dst {}".format(*nets[order]) + f" dir {direction} tmpl {ends} mode tunnel",
                )
    chain.load(code, mode)
    listener = lab.listen(chain.dst, code)
    in_the_clear = lab.socket(chain.routers[1], socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(0x0800))
    assert send_datagrams(chain) == 30
    sent, received = transfer(chain, 1)
    assert sent == received
    assert chain.counters(0)["forwarding"]["redirected"] == 0
    assert in_the_clear.recv(20)[9] == 50
    paths = {tuple(verdict) for verdict in listener.verdicts() if isinstance(verdict, list)}
    assert paths == ({tuple(chain.ids)} if mode == TC else set())


@GUEST
@pytest.mark.parametrize(
    ("mode", "wire", "mtu", "expected"),
    [
        (Mode(forward=True), 1, 1500, "native"),
        (OPTION, 1, 1600, "native"),
        (Mode(), 1, 9000, "generic"),
        (TC, 2, 1500, "tc"),
    ],
    ids=["forward", "option", "jumbo", "tc"],
)
def test_a_virtio_card(lab, mode, wire, mtu, expected):
    chain, code = Chain(lab, 2), code_of("rs", 8, wire=wire)
    for router, card in zip(chain.routers, ("eth0", "eth1"), strict=True):
        run("ip", "link", "set", card, "mtu", mtu, "netns", router, "name", "card")
        lab.callback(lab.ip, router, f"link set card down name {card} netns 1")
        lab.callback(unload_switch, netns=router)
    route_over(chain, "card")
    assert load_one(chain, 1, code, mode, ["card", "right"])["card"] == expected
    load_one(chain, 0, code, mode, ["left", "card"])
    listener = lab.listen(chain.dst, code, hook=mode.hook)
    sent, received = transfer(chain, 2)
    assert sent == received
    assert all(verdict == chain.ids for verdict in listener.verdicts() if isinstance(verdict, list) or mode != OPTION)
    assert send_datagrams(chain) == 30
    assert listener.verdicts("udp") == [chain.ids]
    assert (chain.counters(0)["forwarding"]["redirected"] > 0) == mode.forward
    unload_switch(netns=chain.routers[1])
    assert "xdp" not in lab.ip(chain.routers[1], "link show card")


def tc_state(lab, namespace):
    listings = (["qdisc"], *(["filter", "show", "dev", "left", side] for side in tc.SIDES))
    return [lab.run(namespace, "tc", *listing).stdout for listing in listings]


@pytest.fixture(params=["as the kernel has it", "clsact"])
def hook_kind(request, monkeypatch):
    if request.param == "clsact":
        monkeypatch.setattr(tc, "has_tcx", lambda: False)


def test_other_programs_keep_running_before_and_after_ours(lab, hook_kind):
    chain, code = Chain(lab, 1), code_of("rs", 8)
    router, untouched = chain.routers[0], tc_state(lab, chain.routers[0])
    path, listener = chain.load(code, Mode("option", hook="tc")), lab.listen(chain.dst, code, hook="tc")
    unload_switch(netns=router)
    assert tc_state(lab, router) == untouched

    def add_verdict(verdict):
        instructions = (
            bytes.fromhex("b7000000") + verdict.to_bytes(4, "little", signed=True) + bytes.fromhex("95" + "00" * 7)
        )
        with entered(router):
            tc.add(
                Template("other", instructions, (), SCHED_CLS).load({}),
                *select(list_interfaces(), ["left"]),
                tc.INGRESS,
            )

    add_verdict(0)  # "Pass" ends the list, so it would hide a program behind it.
    chain.load(code, Mode("option", hook="tc"))
    add_verdict(-1)
    assert (send_datagrams(chain, 10), listener.verdicts()) == (10, [path])
    unload_switch(netns=router)
    add_verdict(2)  # "Drop" shows that ours lets the list go on.
    chain.load(code, Mode("option", hook="tc"))
    assert lab.run(chain.src, "ping", "-c1", "-W.3", chain.target[4], check=False).returncode
    unload_switch(netns=router)
    with entered(router):
        assert len(tc.list_filters(list_interfaces())) == 3


def test_an_ingress_qdisc_without_tcx_is_named_and_nothing_is_changed(lab, monkeypatch):
    monkeypatch.setattr(tc, "has_tcx", lambda: False)
    chain = Chain(lab, 1)
    lab.run(chain.routers[0], "tc", "qdisc", "add", "dev", "right", "ingress")
    before = tc_state(lab, chain.routers[0])
    with pytest.raises(RecipeError, match="the ingress qdisc on right leaves no place"):
        chain.load(code_of("rs", 8), OPTION)
    assert (tc_state(lab, chain.routers[0]), switch_status(netns=chain.routers[0])) == (before, [])
    assert load_switch(code_of("rs", 8), 1, ["right"], TC, netns=chain.routers[0]) == {"right": "tc"}
