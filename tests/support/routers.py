"""Turning a plain chain into what real routers are like."""

import socket

from recipe_agent import load_switch
from tests.support import model
from tests.support.commands import wait_for


def nft(chain, place, hook, *rules):
    """Rules in a chain of their own; `hook` is like "nat hook prerouting"."""
    body = "\n".join(rules)
    text = f"table inet t {{\nchain {hook.replace(' ', '_')} {{ type {hook} priority 0;\n{body}\n}}\n}}\n"
    chain.lab.run(chain.routers[place], "nft", "-f", "-", input=text)


def stack_on(chain, namespace, port, kind, name="top", options=""):
    """Put a device of that kind above a port, and move the port's addresses and routes up to it."""
    lab = chain.lab
    addresses = [
        line.split()[3]
        for line in lab.run(namespace, "ip", "-o", "addr", "show", port, "scope", "global").stdout.splitlines()
    ]
    listings = (lab.run(namespace, "ip", family, "route", "show", "dev", port).stdout for family in ("-4", "-6"))
    routes = [line.split()[:3] for listing in listings for line in listing.splitlines() if " via " in line]
    if kind in ("bridge", "bond", "vrf"):
        made = [f"link add {name} type {kind} {options}", f"link set {port} down", f"link set {port} master {name}"]
    else:
        made = [f"link add {name} link {port} type {kind} {options}"]
    lab.ip(namespace, f"addr flush dev {port}", *made, f"link set {port} up", f"link set {name} up")
    lab.ip(namespace, *(f"addr add {address} dev {name}" for address in addresses))
    lab.ip(namespace, *(f"route replace {' '.join(route)} dev {name}" for route in routes))
    lab.set(namespace, {f"ipv4/conf/{port}/arp_ignore": 1})
    for node in (chain.src, *chain.routers, chain.dst):
        lab.ip(node, "neigh flush all")


def wait_until_connected(chain, family=4):
    wait_for(
        lambda: not chain.lab.run(chain.src, "ping", "-c1", "-W.3", chain.target[family], check=False).returncode, 60
    )


def load_one(chain, place, code, mode=None, devices=("left", "right"), **roles):
    return load_switch(code, chain.ids[place], devices, mode, netns=chain.routers[place], **roles)


def send_datagrams(chain, count=30, size=100, family=4, ttl=None, target=None):
    """Returns how many arrived. Each waits for the one before, and one that is lost ends it."""
    sender, receiver = chain.udp_pair(family)
    if ttl:
        sender.setsockopt(
            *((socket.IPPROTO_IP, socket.IP_TTL) if family == 4 else (socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS)),
            ttl,
        )
    if target:
        sender.connect((target, receiver.getsockname()[1]))
    receiver.settimeout(3)
    with sender, receiver:
        for number in range(count):
            sender.send(number.to_bytes(4).ljust(size))
            try:
                receiver.recv(1 << 16)
            except TimeoutError:
                return number
    return count


class OptionWatch:
    """Counts the packets that come to a port with our option. Run nothing there that would remove it."""

    def __init__(self, lab, namespace, port):
        self._capture = lab.socket(namespace, socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
        self._capture.bind((port, 3))
        self._capture.setblocking(False)

    def count(self):
        found = 0
        while True:
            try:
                found += bool(model.take_option(self._capture.recv(200))[1])
            except BlockingIOError:
                return found
