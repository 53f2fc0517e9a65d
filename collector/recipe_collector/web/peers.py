"""Connections, so that no peer that is slow, silent or greedy can keep another out.

A connection costs little, and there may be thousands. One that makes us wait has a deadline, and where there is no more
room, the one that has made us wait longest goes.
"""

import asyncio
import errno
import json
import math
import resource
import socket
import ssl
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from recipe_collector import limits

DROP_CAUSES = "silent", "slow_head", "slow_reader", "no_room", "tls"
_OWN_FILES = 400  # For the store. A connection may need a second one, for its batch.
_ACCEPTS_AT_ONCE = 1024  # With few, a newcomer behind a burst of connections would wait for many turns of a busy loop.
_TLS_BUFFER_BYTES = 16 << 10  # One record. asyncio would fill 256 kB for each connection.


def _most_connections() -> int:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    files = min(hard, 1 << 20) if hard > 0 else 1 << 20
    resource.setrlimit(resource.RLIMIT_NOFILE, (files, hard))
    return max(min((files - _OWN_FILES) // 2, limits.CONNECTIONS), files // 8)


def plain_refusal(status: str, cause: str) -> bytes:
    """For a request that never reached a route."""
    body = json.dumps({"detail": cause})
    head = f"HTTP/1.1 {status}\r\nContent-Type: application/json\r\nContent-Length: {len(body)}\r\nConnection: close"
    return f"{head}\r\n\r\n{body}".encode()


class Peer(asyncio.Protocol):
    """It stands between a connection and uvicorn's protocol."""

    def __init__(self, peers: "Peers") -> None:
        self._peers, self._http = peers, peers.new_protocol(self)
        self._transport: asyncio.Transport | None = None
        self.opening: asyncio.Task[None] | None = None
        self.deadline: float | None = None
        self.is_in_request = self.has_spoken = False

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._http.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        if not self.has_spoken and not self.is_in_request:
            self.deadline = min(self.deadline or math.inf, time.monotonic() + limits.HEAD_SECONDS)
        self.has_spoken = True
        self._http.data_received(data)

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()

    def connection_lost(self, error: Exception | None) -> None:
        self._peers.forget(self)
        self._http.connection_lost(error)

    def wait_for_it(self, seconds: float | None = None) -> None:
        """It is the peer's turn. With no time given, the caller keeps the time itself."""
        self.deadline = None if seconds is None else time.monotonic() + seconds
        self._peers.waiting.pop(self, None)
        if self in self._peers.open:
            self._peers.waiting[self] = None

    def work_for_it(self) -> None:
        self._peers.waiting.pop(self, None)

    def drop(self, cause: str) -> None:
        if self not in self._peers.open:
            return
        self._peers.forget(self)
        self._peers.dropped[cause] += 1
        if self._transport:
            if cause == "slow_head":
                self._peers.refusals[408] += 1
                why = f"a request's headers must come within {limits.HEAD_SECONDS} seconds; send it again"
                self._transport.write(plain_refusal("408 Request Timeout", why))
            self._transport.abort()
        elif self.opening:
            self.opening.cancel()


class Peers:
    def __init__(self) -> None:
        self.open: set[Peer] = set()
        self.waiting: dict[Peer, None] = {}  # For which we wait, the longest first.
        self.dropped: Counter[str] = Counter()
        self.refusals: Counter[int] = Counter()  # By HTTP status.
        self.new_protocol: Callable[[Peer], asyncio.Protocol] = lambda peer: asyncio.Protocol()
        self._most = _most_connections()
        asyncio.sslproto.SSLProtocol.max_size = _TLS_BUFFER_BYTES  # type: ignore[attr-defined]

    def forget(self, peer: Peer) -> None:
        self.open.discard(peer)
        self.waiting.pop(peer, None)

    async def _open(self, peer: Peer, connection: socket.socket, tls: ssl.SSLContext | None) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(lambda: peer, connection, ssl=tls)
        except OSError:
            peer.drop("tls" if tls else "silent")

    async def _make_room(self) -> None:
        if self.waiting:
            next(iter(self.waiting)).drop("no_room")
        await asyncio.sleep(0 if self.waiting else 0.05)  # Otherwise newcomers stay in the kernel's queue.

    async def accept(self, listener: socket.socket, tls: Callable[[], ssl.SSLContext | None]) -> None:
        loop = asyncio.get_running_loop()
        listener.setblocking(False)
        while True:
            for _ in range(_ACCEPTS_AT_ONCE):
                while len(self.open) >= self._most:
                    await self._make_room()
                try:
                    connection, _ = await loop.sock_accept(listener)
                except OSError as error:
                    if error.errno != errno.ECONNABORTED:
                        await self._make_room()
                    continue
                with suppress(OSError):  # An answer's head and body are written apart.
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.open.add(peer := Peer(self))
                peer.wait_for_it(limits.HEAD_SECONDS)
                peer.opening = loop.create_task(self._open(peer, connection, tls()))
            await asyncio.sleep(0)

    async def keep_deadlines(self) -> None:
        while True:
            await asyncio.sleep(1)
            now = time.monotonic()
            for peer in [peer for peer in self.waiting if peer.deadline and peer.deadline < now]:
                peer.drop("slow_reader" if peer.is_in_request else "slow_head" if peer.has_spoken else "silent")

    def drop_the_waiting(self) -> None:
        for peer in list(self.waiting):
            peer.drop("silent")
