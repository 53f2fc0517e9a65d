"""The demo's traffic, and its three bad links. Arguments: the testbed, the minutes, the receivers."""

import os
import random
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import cycle

from recipe_common.console import note
from recipe_common.errors import RecipeError
from recipe_ebpf.kernel.netns import entered
from recipe_testbed.testbed import Testbed

FAILING_LINK, DROPPING_LINK = ("agg1-1", "core1"), ("agg3-2", "core4")
FIRST_LOSS, LAST_LOSS, _DOUBLING_SECONDS = 0.01, 0.16, 15
BLACK_HOLE, _HOLE_SECONDS = ("core2", "agg2-1"), 20
_TICK_SECONDS, _FIRST_FAILURE_SECONDS, _UP_OR_DOWN_SECONDS, _FIRST_LOSS_SECONDS = 0.1, 5, 30, 10
_PORTS = 53, 123, 443
_LASTING_FOR_A_PAIR, _SHORT_FLOW_PACKETS = 12, 10
_SEGMENT_BYTES, _BURST_BYTES, _TICKS_BETWEEN_BURSTS = 256, 6000, 15


def _socket(testbed: Testbed, host: str, kind: socket.SocketKind) -> socket.socket:
    with entered(testbed.namespace(host)):
        return socket.socket(socket.AF_INET, kind)


def _listen(testbed: Testbed, host: str, kind: socket.SocketKind, port: int) -> socket.socket:
    made = _socket(testbed, host, kind)
    made.bind(("", port))
    if kind == socket.SOCK_STREAM:
        made.listen()
    return made


def _connect(testbed: Testbed, src: str, server: socket.socket, address: str) -> tuple[socket.socket, socket.socket]:
    """Both ends of a TCP connection."""
    client = _socket(testbed, src, socket.SOCK_STREAM)
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT_BYTES)
    client.connect((address, server.getsockname()[1]))
    return client, server.accept()[0]


def _send_burst(client: socket.socket, server: socket.socket) -> None:
    with suppress(OSError):
        client.send(bytes(_BURST_BYTES), socket.MSG_DONTWAIT)
    with suppress(OSError):
        server.recv(1 << 20, socket.MSG_DONTWAIT)


def _send_short_flow(testbed: Testbed, src: str, dst: str) -> None:
    with _socket(testbed, src, socket.SOCK_DGRAM) as flow, suppress(OSError):  # Unreachable for the moment.
        flow.connect((testbed.address(dst), random.choice(_PORTS)))
        for _ in range(_SHORT_FLOW_PACKETS):
            flow.send(os.urandom(32))


def _loss_at(seconds: float) -> float:
    doublings = (seconds - _FIRST_LOSS_SECONDS) // _DOUBLING_SECONDS
    return min(FIRST_LOSS * 2 ** min(doublings, 10), LAST_LOSS) if doublings >= 0 else 0.0


def run(testbed: Testbed, minutes: float, receivers: Sequence[str]) -> None:
    hosts = [node["node"] for node in testbed.describe()["nodes"] if node["role"] == "host"]
    pairs = [(src, dst) for src in hosts for dst in receivers if src != dst]
    servers = {host: _listen(testbed, host, socket.SOCK_STREAM, 443) for host in receivers}
    # Nobody reads these. They only keep the host from answering "unreachable".
    _unread = [_listen(testbed, host, socket.SOCK_DGRAM, port) for host in receivers for port in _PORTS]
    lasting = [_connect(testbed, src, servers[dst], testbed.address(dst)) for src, dst in pairs * _LASTING_FOR_A_PAIR]
    note("sending")
    start, next_change, is_up, loss = time.monotonic(), _FIRST_FAILURE_SECONDS, True, 0.0
    has_hole = False
    for turn in cycle(range(_TICKS_BETWEEN_BURSTS)):
        if (seconds := time.monotonic() - start) >= 60 * minutes:
            break
        for ends in lasting[turn::_TICKS_BETWEEN_BURSTS]:
            _send_burst(*ends)
        _send_short_flow(testbed, *random.choice(pairs))
        with suppress(RecipeError):  # Another command is changing the testbed.
            if seconds >= next_change:
                testbed.set_link(*FAILING_LINK, up=not is_up)
                is_up, next_change = not is_up, next_change + _UP_OR_DOWN_SECONDS
            if (due := _loss_at(seconds)) != loss:
                testbed.set_loss(*DROPPING_LINK, due, one_way=True)
                loss = due
            if seconds >= _HOLE_SECONDS and not has_hole:
                testbed.add_fault("black_hole", *BLACK_HOLE)
                has_hole = True
        time.sleep(_TICK_SECONDS)
    testbed.set_link(*FAILING_LINK, up=True)


if __name__ == "__main__":
    run(Testbed(sys.argv[1]), float(sys.argv[2]), sys.argv[3:])
