"""pyroute2's messages over a plain socket, many to a system call.

The kernel works through one call's messages without a break, so not even SIGKILL can split them.
Replies are read here, since importing pyroute2 would be half the time that `status` may take.
"""

import os
import socket
import struct
import sys
from collections.abc import Iterator, Sequence
from typing import Any

NLM_F_REQUEST, NLM_F_ACK, NLM_F_DUMP = 1, 4, 0x300
NLMSG_ERROR, NLMSG_DONE = 2, 3

_BATCH = 128  # As many acknowledgements as a socket's default buffer surely holds.
_HEADER = struct.Struct("IHH8x")
_ATTRIBUTE = struct.Struct("HH")
_TYPE_BITS = 0x3FFF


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


def ask(request: bytes) -> Iterator[bytes]:
    """The body of each reply."""
    with _connect() as netlink:
        netlink.send(request)
        while True:
            data, at = netlink.recv(1 << 16), 0
            while at < len(data):
                size, kind, _ = _HEADER.unpack_from(data, at)
                if kind in (NLMSG_DONE, NLMSG_ERROR):
                    if error := -struct.unpack_from("i", data, at + _HEADER.size)[0]:
                        raise OSError(error, os.strerror(error))
                    return
                yield data[at + _HEADER.size : at + size]
                at += size + -size % 4


def dump(kind: int, body: bytes) -> Iterator[bytes]:
    return ask(_HEADER.pack(_HEADER.size + len(body), kind, NLM_F_REQUEST | NLM_F_DUMP) + body)


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def attributes(data: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at < len(data):
        size, kind = _ATTRIBUTE.unpack_from(data, at)
        found[kind & _TYPE_BITS] = data[at + _ATTRIBUTE.size : at + size]
        at += size + -size % 4
    return found


def number(value: bytes | None) -> int | None:
    return None if value is None else int.from_bytes(value, sys.byteorder, signed=True)
