"""How many packets, and how long, a new TCP flow needs for its path through five switches: on wire 2 and on wire 3."""

import socket
import time
from collections.abc import Callable, Iterator
from itertools import product

from benchmarks.measure import Row
from recipe_agent import Mode
from recipe_decoder import Limits
from recipe_decoder.engine.tracker import Tracker
from recipe_decoder.sources.live import SinkOptions, open_live_source
from recipe_ebpf.wire import PORTS_WORD
from tests.support.codes import code_of
from tests.support.lab import Chain, Lab

FLOWS, SECONDS = 30, 0.04


def _converse(client: socket.socket, server: socket.socket) -> None:
    client.send(bytes(100))
    server.send(server.recv(100))
    client.recv(100)


def _upload(client: socket.socket, server: socket.socket) -> None:
    client.sendall(bytes(30_000))
    server.recv(30_000, socket.MSG_WAITALL)


def _rows(wire: int, name: str, step: Callable[[socket.socket, socket.socket], None]) -> Iterator[Row]:
    code, packets, milliseconds = code_of("rs", 8, wire=wire), [], []
    with Lab() as lab:
        chain, tracker = Chain(lab, 5), Tracker(code, None, Limits(), known_paths=False)
        path = tuple(chain.load(code, Mode(hook="tc")))
        source = lab.enter_context(open_live_source(code, ["left"], chain.dst, SinkOptions("tc")))
        listener = lab.socket(chain.dst)
        listener.bind((chain.target[4], 0))
        listener.listen()
        for _ in range(FLOWS):
            (client := lab.socket(chain.src)).connect(listener.getsockname())
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            server, end = lab.enter_context(listener.accept()[0]), time.monotonic() + SECONDS
            while time.monotonic() < end:
                step(client, server)
            seen, port = source.read_rest().observations, client.getsockname()[1]
            seen = seen[seen["flow"][:, PORTS_WORD] & 0xFFFF == port]
            (event,) = (one for batch in tracker.observe(seen) for one in batch.events if one.event == "confirmed")
            assert event.path == path
            packets.append(event.packets)
            milliseconds.append((event.time_ns - int(seen["time"][0])) / 1e6)
    yield Row(f"{name} on wire {wire}, until confirmed", "marked packets", packets)
    yield Row(f"{name} on wire {wire}, until confirmed", "ms", milliseconds)


def measure() -> Iterator[Row]:
    for (name, step), wire in product((("requests and answers", _converse), ("an upload", _upload)), (2, 3)):
        yield from _rows(wire, name, step)
