"""pyroute2's messages over a plain socket, many to a system call.

The kernel works through one call's messages without a break, so not even SIGKILL can split them.
pyroute2's own sockets send one at a time, and start an event loop for each namespace.
"""

import os
import socket
import struct
from collections.abc import Iterator, Sequence
from typing import Any

from pyroute2.netlink import NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, nlmsg

_BATCH = 128  # As many acknowledgements as a socket's default buffer surely holds.
_SIZE_AND_KIND = struct.Struct("IH")


class _Status(nlmsg):  # type: ignore[misc]
    """An acknowledgement or the end of a dump, without the request that it may quote."""

    fields = (("error", "i"),)


def encode(message_class: Any, kind: int, request_flags: int = 0, attrs: Sequence[Any] = (), **fields: Any) -> bytes:
    message = message_class()
    message.update(fields, attrs=list(attrs))
    message["header"].update(type=kind, flags=NLM_F_REQUEST | NLM_F_ACK | request_flags)
    message.encode()
    return bytes(message.data)


def _connect() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


def _decoded(message_class: Any, data: bytes, offset: int = 0) -> Any:
    message = message_class(data, offset=offset)
    message.decode()
    return message


def send(requests: Sequence[bytes]) -> list[int]:
    """An error number for each request; 0 is success."""
    errors = []
    with _connect() as netlink:
        for start in range(0, len(requests), _BATCH):
            batch = requests[start : start + _BATCH]
            netlink.send(b"".join(batch))
            errors += [-_decoded(_Status, netlink.recv(4096))["error"] for _ in batch]
    return errors


def ask(reply_class: Any, request: bytes, containing: bytes = b"") -> Iterator[Any]:
    """The replies that hold the bytes `containing`. The others are passed over undecoded."""
    with _connect() as netlink:
        netlink.send(request)
        while True:
            data, at = netlink.recv(1 << 16), 0
            while at < len(data):
                size, kind = _SIZE_AND_KIND.unpack_from(data, at)
                if kind in (NLMSG_DONE, NLMSG_ERROR):
                    if error := -_decoded(_Status, data, at)["error"]:
                        raise OSError(error, os.strerror(error))
                    return
                if data.find(containing, at, at + size) >= 0:
                    yield _decoded(reply_class, data, at)
                at += size + -size % 4


def dump(message_class: Any, kind: int, attrs: Sequence[Any] = (), containing: bytes = b"") -> Iterator[Any]:
    return ask(message_class, encode(message_class, kind, NLM_F_DUMP, attrs, family=socket.AF_UNSPEC), containing)
