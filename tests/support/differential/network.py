"""A random router between fixed neighbours, built with iproute2 and the kernel's defaults.

sender -- first -- router -- leg1 -- receiver
                        `--- leg2 ---'
"""

import random
from dataclasses import dataclass, replace
from itertools import product

from tests.support.commands import wait_for
from tests.support.other_tools import OtherTool, add_syn_proxy, add_transparent_proxy

IDS = {"first": 11, "router": 22, "leg1": 31, "leg2": 32}
SOURCES = {4: [f"10.0.1.{n}" for n in range(10, 16)], 6: [f"fd00:1::{n}" for n in range(10, 16)]}
RECEIVER = {4: "10.0.9.1", 6: "fd00:9::1"}
VIRTUAL = {4: "10.0.8.1", 6: "fd00:8::1"}  # DNAT turns it into the receiver.
ROUTER = {4: "10.0.2.2", 6: "fd00:2::2"}
OPEN_PORT, MARKED_PORT, CLOSED_PORT, PROXIED_PORT, SIGNED_PORT = range(7000, 7005)

LAYERS = ("bridge", "macvlan", "vxlan")
MORE_LAYERS = ("vlan", "bond")  # Not every kernel has these, nor VRFs.


@dataclass(frozen=True)
class Link:
    layers: tuple[str, ...]  # On the router's end, from the veth up.
    mtu: int
    lists: str  # Which of the router's devices `--dev` names: "bottom", "top" or "all".
    gro: bool
    tso: bool


@dataclass(frozen=True)
class Design:
    seed: int
    links: tuple[Link, Link, Link]  # From `first`, and to the two legs.
    core_mtu: int
    first_is_switch: bool
    dnat: str | None  # From the "virtual" address, or from the "router"'s own.
    masquerade: bool
    steering: str
    firewall: bool
    vrf: bool
    sender_ttl: int
    resets_ttl: bool
    sender_offloads: bool
    edge: bool
    reports_at_egress: bool
    # Another tool's tc program. On the router it is there "before" the load, comes "behind" or "ahead" later, or
    # "insists" on being ahead. On the legs it "redirects" to the receiver.
    tool: str | None = None
    tool_side: str = "ingress"
    proxy: str | None = None  # For "syn" on the router, or a "transparent" one on the legs.
    timestamps: bool = True
    sack: bool = True
    no_checksums: tuple[tuple[str, str], ...] = ()  # Nodes whose ports do not offload them, for "tx" or "rx".

    @classmethod
    def draw(cls, seed, layers=LAYERS, vrfs=False):
        rng = random.Random(seed)

        def coin(chance=0.5):
            return rng.random() < chance

        core_mtu, dnat = rng.choice([1500, 1600]), rng.choice([None, None, "virtual", "router"])
        masquerade, firewall = coin(0.3), coin(0.3)

        def link(mtus):
            stack = rng.sample(layers, rng.choice([0, 0, 1, 1, 2]))
            stack.sort(key=("bond", "vlan", "vxlan", "bridge", "macvlan").index)
            if stack == ["bridge", "macvlan"] and (dnat or masquerade or firewall):
                stack.pop()  # The kernel's own connection tracking breaks TCP there.
            return Link(tuple(stack), rng.choice(mtus), rng.choice(["bottom", "top", "all"]), coin(), coin(0.7))

        plain = cls(
            seed=seed,
            links=(link([core_mtu]), link([core_mtu, 1500, 1400]), link([core_mtu, 1500, 1400])),
            core_mtu=core_mtu,
            first_is_switch=coin(0.8),
            dnat=dnat,
            masquerade=masquerade,
            steering=rng.choice(["static", "ecmp", "ecmp", "mark", "source"]),
            firewall=firewall,
            vrf=coin(0.7) and vrfs and not (dnat or masquerade or firewall),
            sender_ttl=rng.choice([64] * 7 + [128, 65, 66]),
            resets_ttl=coin(0.1),
            sender_offloads=coin(),
            edge=coin(),
            reports_at_egress=coin(0.3),
        )
        tool = rng.choice([None, None, "before", "behind", "ahead", "insists", "redirects"])
        # The kernel's SYN proxy answers from the wrong address behind NAT, and by the wrong table in a VRF.
        proxies = ["syn"] * (not (dnat or masquerade or plain.vrf)) + ["transparent"] * (tool != "redirects")
        return replace(
            plain,
            tool=tool,
            tool_side="egress" if tool != "redirects" and coin(0.25) else "ingress",
            proxy=rng.choice([None, *proxies]),
            timestamps=coin(0.7),
            sack=coin(0.7),
            no_checksums=tuple(one for one in product((*IDS, "receiver"), ("tx", "rx")) if coin(0.25)),
        )

    def target(self, family):
        return {None: RECEIVER, "virtual": VIRTUAL, "router": ROUTER}[self.dnat][family]


def _addresses(device, net, host):
    return [f"addr add 10.0.{net}.{host}/24 dev {device}", f"addr add fd00:{net}::{host}/64 dev {device}"]


def _routes(net, via_net, via_host, table=""):
    v4, v6 = (f"10.0.{net}.0/24", f"fd00:{net}::/64") if net else ("0.0.0.0/0", "::/0")
    return [
        f"route add {v4} via 10.0.{via_net}.{via_host}{table}",
        f"route add {v6} via fd00:{via_net}::{via_host}{table}",
    ]


def _stack(name, layers, net, host, vrf=False):
    """The commands that stack devices on a veth, and the names of those that see its IP packets, bottom first."""
    lines, devices = [], [name]
    for layer in layers:
        lower, upper = devices[-1], f"{name}-{layer}"
        if layer in ("bridge", "bond"):
            lines += [f"link add {upper} type {layer}", f"link set {lower} down", f"link set {lower} master {upper}"]
        elif layer == "vxlan":  # What arrives below a tunnel is the outer packet, so the list starts again.
            ends = f"local 10.1.{net}.{host} remote 10.1.{net}.{3 - host}"
            lines += [f"addr add 10.1.{net}.{host}/24 dev {lower}"]
            lines += [f"link add {upper} type vxlan id {net} dstport 4789 {ends} dev {lower} udpcsum"]
            devices = []
        else:
            lines += [f"link add {upper} link {lower} type {layer}" + (f" id {net}" if layer == "vlan" else "")]
        lines += [f"link set {lower} up"]
        devices.append(upper)
    lines += [f"link set {devices[-1]} master red"] * vrf
    return [*lines, f"link set {devices[-1]} up", *_addresses(devices[-1], net, host)], devices


class Network:
    def __init__(self, lab, design):
        self.lab, self.design = lab, design
        self.nodes = {name: lab.namespace(name, name in IDS) for name in ("sender", *IDS, "receiver")}
        self.devices = {"first": ["near"], "router": [], "leg1": ["far"], "leg2": ["far"]}
        self.underlay = {name: [] for name in IDS}  # The ports below tunnels.
        self._tops, self._ports = {}, {name: [] for name in self.nodes}
        self._lines = {name: [] for name in self.nodes}
        self._lines["router"] += ["link add red up type vrf table 9"] * design.vrf
        self._plain_link("sender", "eth0", "first", "near", 1)
        self._plain_link("leg1", "far", "receiver", "eth1", 5)
        self._plain_link("leg2", "far", "receiver", "eth2", 6)
        links = zip(design.links, ("first", "leg1", "leg2"), (2, 3, 4), strict=True)
        self.arrival, _, _ = [self._router_link(*ends) for ends in links]
        self._route()
        for name, lines in self._lines.items():
            lab.ip(self.nodes[name], *lines)
        self._tune()
        for family in (4, 6):
            for address in ("10.0.5.2", "10.0.6.2") if family == 4 else ("fd00:5::2", "fd00:6::2"):
                ping = "ping", "-c1", "-W.2", address
                wait_for(lambda ping=ping: not lab.run(self.nodes["sender"], *ping, check=False).returncode)
        if rules := self._netfilter():
            lab.run(self.nodes["router"], "nft", "-f", "-", input=rules)
        self._add_neighbours()

    def _add_neighbours(self):
        design, legs = self.design, {"eth1": "leg1", "eth2": "leg2"}
        if design.proxy == "syn":
            add_syn_proxy(self.lab, self.nodes["router"], OPEN_PORT)
        proxied = legs if design.proxy == "transparent" else {}
        self.proxies = {
            add_transparent_proxy(self.lab, self.nodes[leg], PROXIED_PORT): way for way, leg in proxied.items()
        }
        for leg in legs.values() if design.tool == "redirects" else ():
            OtherTool(self.nodes[leg], self.devices[leg][1:], delivers=("far", *RECEIVER.values())).attach(ahead=False)
        if design.tool not in (None, "redirects"):
            self.tool = OtherTool(self.nodes["router"], self.devices["router"], design.tool_side).attach(ahead=True)

    def _veth(self, one, name, other, peer, mtu):
        self._ports[one].append(name)
        self._ports[other].append(peer)
        self.lab.ip(
            self.nodes[one], f"link add {name} mtu {mtu} type veth peer name {peer} mtu {mtu} netns {self.nodes[other]}"
        )

    def _plain_link(self, one, name, other, peer, net):
        self._veth(one, name, other, peer, self.design.core_mtu)
        self._lines[one] += _stack(name, (), net, 1)[0]
        self._lines[other] += _stack(peer, (), net, 2)[0]

    def _router_link(self, link, other, net):
        """Returns the devices that `--dev` names on the router."""
        name, host = f"p{net}", 2 if other == "first" else 1
        self._veth("router", name, other, "port", link.mtu)
        lines, devices = _stack(name, link.layers, net, host, self.design.vrf)
        far_lines, far_devices = _stack("port", [one for one in link.layers if one in ("vlan", "vxlan")], net, 3 - host)
        # The parent of a macvlan answers ARP for it too, so traffic arrives on both.
        top = devices[-2:] if link.layers[-1:] == ("macvlan",) else devices[-1:]
        listed = {"bottom": devices[:1], "top": top, "all": devices}[link.lists]
        self._lines["router"] += lines
        self._tops[net] = devices[-1]
        self._lines[other] += far_lines
        self.devices["router"] += listed
        self.devices[other].append(far_devices[-1])
        if "vxlan" in link.layers:
            self.underlay["router"].append(name)
            self.underlay[other].append("port")
        return listed

    def _route(self):
        design, lines = self.design, self._lines
        lines["sender"] += [f"addr add {address} dev eth0" for family in SOURCES for address in SOURCES[family]]
        lines["sender"] += [f"{line} mtu 1500" for line in _routes(0, 1, 2)]
        lines["first"] += _routes(0, 2, 2)
        lines["receiver"] += [f"addr add {address} dev lo" for address in RECEIVER.values()]
        lines["receiver"] += [f"{line} mtu 1500" for line in (*_routes(0, 5, 1), *_routes(4, 6, 1))]
        for leg, near, far in (("leg1", 3, 5), ("leg2", 4, 6)):
            lines[leg] += [*_routes(0, near, 1), *_routes(9, far, 2)]
        table = " table 9" * design.vrf
        router = [
            *_routes(1, 2, 1, table),
            *_routes(5, 3, 2, table),
            *_routes(6, 4, 2, table),
            *_routes(8, 4, 2, table),
        ]
        if design.steering == "ecmp":
            router += [
                f"route add {prefix}{table} nexthop via {via.format(3)} nexthop via {via.format(4)}"
                for prefix, via in (("10.0.9.0/24", "10.0.{}.2"), ("fd00:9::/64", "fd00:{}::2"))
            ]
        else:
            router += [*_routes(9, 3, 2, table), *_routes(9, 4, 2, f" dev {self._tops[4]} table 7")]
        lines["router"] += router

    def _tune(self):
        design, lab, router = self.design, self.lab, self.nodes["router"]
        for family in SOURCES if design.steering in ("mark", "source") else ():
            match = ("fwmark", 7) if design.steering == "mark" else ("from", SOURCES[family][1])
            lab.run(router, "ip", f"-{family}", "rule", "add", "priority", 100, *match, "table", 7)
        for link, net in zip(design.links, (2, 3, 4), strict=True):
            lab.run(
                router,
                "ethtool",
                "-K",
                f"p{net}",
                "gro",
                "on" if link.gro else "off",
                "tso",
                "on" if link.tso else "off",
            )
        for node, side in design.no_checksums:
            for port in self._ports[node]:
                lab.run(self.nodes[node], "ethtool", "-K", port, side, "off")
        if not design.sender_offloads:
            lab.run(self.nodes["sender"], "ethtool", "-K", "eth0", "tx", "off")
        ttls = {"ipv4/ip_default_ttl": design.sender_ttl, "ipv6/conf/eth0/hop_limit": design.sender_ttl}
        lab.set(self.nodes["sender"], {"ipv4/tcp_timestamps": design.timestamps, "ipv4/tcp_sack": design.sack})
        lab.set(self.nodes["sender"], ttls | {"ipv6/auto_flowlabels": 0})  # Random labels would vary the way.

    def _netfilter(self):
        design, chains = self.design, {}
        families = (("ip", 4), ("ip6", 6))
        if design.dnat:
            dnat = (f"{ip} daddr {design.target(n)} dnat {ip} to {RECEIVER[n]}" for ip, n in families)
            # Not neighbour discovery, which also goes to the router's own address.
            chains["nat hook prerouting priority -100"] = ["icmpv6 type != echo-request accept", *dnat]
        if design.masquerade:
            chains["nat hook postrouting priority 100"] = [f"{ip} daddr {RECEIVER[n]} masquerade" for ip, n in families]
        if design.steering == "mark":
            chains["filter hook prerouting priority -150"] = [f"th dport {MARKED_PORT} meta mark set 7"]
        if design.firewall:
            chains["filter hook forward priority 0"] = [
                "ip hdrlength > 5 drop",
                "ip6 nexthdr != { tcp, udp, icmpv6, ipv6-frag } drop",
                f"udp dport {CLOSED_PORT} drop",
                "meta l4proto tcp ct state invalid drop",
            ]
        if design.resets_ttl:
            chains["filter hook postrouting priority 0"] = [
                "ip daddr 10.0.9.1 ip ttl set 64",
                "ip6 daddr fd00:9::1 ip6 hoplimit set 64",
            ]
        body = "".join(
            f"chain c{n} {{ type {hook};\n" + "\n".join(chains[hook]) + "\n}\n" for n, hook in enumerate(chains)
        )
        return body and f"table inet t {{\n{body}}}\n"
