"""pyroute2's messages over a plain socket, many to a system call.

The kernel works through one call's messages without a break, so not even SIGKILL can split them.
"""

import os
import socket
import struct
from collections.abc import Iterator, Sequence
from typing import Any

from pyroute2.netlink import NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR

_BATCH = 128  # As many acknowledgements as a socket's default buffer surely holds.
_HEADER = struct.Struct("IH10x")


def encode(message_class: Any, kind: int, request_flags: int = 0, attrs: Sequence[Any] = (), **fields: Any) -> bytes:
    message = message_class()
    message.update(fields, attrs=list(attrs))
    message["header"].update(type=kind, flags=NLM_F_REQUEST | NLM_F_ACK | request_flags)
    message.encode()
    return bytes(message.data)


def _connect() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


def send(requests: Sequence[bytes]) -> list[int]:
    """An error number for each request; 0 is success."""
    errors = []
    with _connect() as netlink:
        for start in range(0, len(requests), _BATCH):
            batch = requests[start : start + _BATCH]
            netlink.send(b"".join(batch))
            errors += [-struct.unpack_from("16xi", netlink.recv(4096))[0] for _ in batch]
    return errors


def ask(request: bytes, reply_class: Any) -> Iterator[Any]:
    with _connect() as netlink:
        netlink.send(request)
        while True:
            data, at = netlink.recv(1 << 16), 0
            while at < len(data):
                size, kind = _HEADER.unpack_from(data, at)
                if kind in (NLMSG_DONE, NLMSG_ERROR):
                    if error := -struct.unpack_from("i", data, at + _HEADER.size)[0]:
                        raise OSError(error, os.strerror(error))
                    return
                reply = reply_class(data[at : at + size])
                reply.decode()
                yield reply
                at += size + -size % 4


def dump(message_class: Any, kind: int, attrs: Sequence[Any] = ()) -> Iterator[Any]:
    return ask(encode(message_class, kind, NLM_F_DUMP, attrs), message_class)
