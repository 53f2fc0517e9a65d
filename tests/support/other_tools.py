"""Other tools' tc programs and proxies, as container hosts and firewalls have them."""

import socket
import struct
from pathlib import Path

from recipe_ebpf.compiler import compile_program
from recipe_ebpf.kernel import tc
from recipe_ebpf.kernel.interfaces import find_peer, list_interfaces, select
from recipe_ebpf.kernel.netlink import with_pyroute2
from recipe_ebpf.kernel.netns import entered
from recipe_ebpf.kernel.syscall import SCHED_CLS, TCX_EGRESS, TCX_INGRESS, Map, tcx_programs

IP_TRANSPARENT = 19
_SOURCE = Path(__file__).with_name("other_tool.c")
_TCX = {tc.INGRESS: TCX_INGRESS, tc.EGRESS: TCX_EGRESS}
_PARENTS = {tc.INGRESS: 0xFFFFFFF2, tc.EGRESS: 0xFFFFFFF3}


class OtherTool:
    """It ends the list. With `delivers`, a veth and its far end's two addresses, it redirects what is for those."""

    def __init__(self, namespace, devices, side=tc.INGRESS, delivers=None):
        self._namespace, self._side, self._priority, delivery = namespace, side, None, bytes(32)
        with entered(namespace):
            self._ports = select(list_interfaces(), devices)
            if delivers:
                (port,), (ipv4, ipv6) = select(list_interfaces(), delivers[:1]), delivers[1:]
                addresses = socket.inet_aton(ipv4), socket.inet_pton(socket.AF_INET6, ipv6)
                delivery = struct.pack("I4s16s8s", port.index, *addresses, find_peer(port).mac)
        template = compile_program(_SOURCE, "other_tool", SCHED_CLS, {}, ("delivery",))
        self._program = template.load({"delivery": Map.constant("delivery", delivery)})

    def _move_classic(self, netlink, port, priority):
        place = {"parent": _PARENTS[self._side], "index": port.index, "handle": 1, "kind": "bpf"}
        if self._priority:
            netlink.tc("del-filter", prio=self._priority, **place)
        elif not any(found.get("TCA_KIND") == "clsact" for found in netlink.get_qdiscs(port.index)):
            netlink.tc("add", "clsact", port.index)
        netlink.tc("add-filter", prio=priority, fd=self._program.fd, name="other", direct_action=True, **place)

    def attach(self, ahead):
        """Or move there, if it is attached already."""
        priority = 1 if ahead else 100
        with entered(self._namespace):
            for port in self._ports:
                if not tc.has_tcx():
                    with_pyroute2(lambda netlink, port=port: self._move_classic(netlink, port, priority))
                    continue
                if self._program.id in tcx_programs(port.index, _TCX[self._side]):
                    self._program.detach_tcx(port.index, _TCX[self._side])
                self._program.attach_tcx(port.index, _TCX[self._side], in_front=ahead)
        self._priority = priority
        return self


def add_syn_proxy(lab, router, port):
    """For IPv4 alone, as nftables' answers no IPv6 on some kernels."""
    rules = f"""table ip proxy {{
        chain early {{ type filter hook prerouting priority -300; tcp dport {port} tcp flags syn notrack; }}
        chain late {{
            type filter hook forward priority -10;
            tcp dport {port} ct state invalid,untracked synproxy mss 1240 wscale 7 timestamp sack-perm
        }}
    }}\n"""
    lab.run(router, "nft", "-f", "-", input=rules)
    lab.set(router, {"netfilter/nf_conntrack_tcp_loose": 0})


def add_transparent_proxy(lab, router, port):
    """Returns the socket that gets the connections to that port, whatever their address."""
    rule = f"tcp dport {port} tproxy to :{port} meta mark set 1"
    rules = f"table inet proxy {{ chain early {{ type filter hook prerouting priority -150; {rule}; }}; }}\n"
    lab.run(router, "nft", "-f", "-", input=rules)
    for family in ("-4", "-6"):
        lab.run(router, "ip", family, "rule", "add", "fwmark", 1, "table", 100)
        lab.run(router, "ip", family, "route", "add", "local", "default", "dev", "lo", "table", 100)
    listener = lab.socket(router, socket.AF_INET6)
    listener.setsockopt(socket.IPPROTO_IP, IP_TRANSPARENT, 1)
    listener.bind(("::", port))
    listener.listen()
    return listener
