"""The kernel's notices of change. They only say when to look again, so one that is lost does no harm."""

import errno
import socket
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

from pyroute2.netlink import nlmsg
from pyroute2.netlink.rtnl import (
    RTM_DELLINK,
    RTMGRP_IPV4_ROUTE,
    RTMGRP_IPV6_ROUTE,
    RTMGRP_LINK,
    RTMGRP_TC,
)
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from recipe_common.errors import RecipeError
from recipe_ebpf.kernel import netlink, tc
from recipe_ebpf.kernel.routes import MTU_ATTRIBUTE

BUFFER_BYTES = 8 << 20
_NETLINK_NETFILTER, _NFTABLES_GROUP = 12, 1 << 6
_SOL_NETLINK, _LISTEN_ALL_NSID, _SO_RCVBUFFORCE = 270, 8, 33
_MOST_READS = 20_000  # At one time, so that a storm of routes cannot keep us here.


class _Departure(nlmsg):  # type: ignore[misc]
    """pyroute2's own class reads the ID in the wrong byte order."""

    fields = ifinfmsg.fields
    nla_map = ((45, "NEW_NETNSID", "int32"),)


@dataclass
class Changes:
    happened: bool = False
    route_mtus: bool = False
    moved_to: set[int] = field(default_factory=set)  # The IDs of the namespaces to which interfaces have left.
    lost_links: bool = False  # These two are for an overrun.
    lost_routes: bool = False


class Watch(ExitStack):
    """On this thread's namespace: its interfaces, and if asked its routes, its filters, and its veths' other ends."""

    def __init__(self, routes: bool, filters: bool) -> None:
        super().__init__()
        self.sockets: list[socket.socket] = []
        try:
            self._links = self._listen(RTMGRP_LINK | RTMGRP_TC * (filters or not tc.has_tcx()))
            self._routes = self._listen(RTMGRP_IPV4_ROUTE | RTMGRP_IPV6_ROUTE) if routes else None
            if routes or filters:
                self._listen(RTMGRP_LINK).setsockopt(_SOL_NETLINK, _LISTEN_ALL_NSID, 1)
        except PermissionError:
            self.close()
            raise RecipeError("may not follow the ports; add the capabilities NET_ADMIN and NET_BROADCAST") from None
        if filters:
            with suppress(OSError):  # A kernel without nftables.
                self._listen(_NFTABLES_GROUP, _NETLINK_NETFILTER)

    def _listen(self, groups: int, protocol: int = socket.NETLINK_ROUTE) -> socket.socket:
        made = self.enter_context(socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol))
        made.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, BUFFER_BYTES)
        made.bind((0, groups))
        self.sockets.append(made)
        return made

    def _note(self, source: socket.socket, data: bytes, found: Changes) -> None:
        if source is self._routes and MTU_ATTRIBUTE not in data:
            return
        found.happened = True
        found.route_mtus |= source is self._routes
        for kind, _, message in netlink.split(data) if source is self._links else ():
            if kind == RTM_DELLINK:
                found.moved_to.update(netlink.decode(_Departure, message).get_attrs("NEW_NETNSID"))

    def read(self) -> Changes:
        """What has happened since the last time."""
        found = Changes()
        for source in self.sockets:
            for _ in range(_MOST_READS):
                try:
                    self._note(source, source.recv(1 << 16), found)
                except BlockingIOError:
                    break
                except OSError as error:
                    if error.errno != errno.ENOBUFS:
                        raise
                    found.lost_routes |= source is self._routes
                    found.lost_links |= source is self._links
                    found.happened |= source is not self._routes
        return found
