"""What holds for every request: its refusal is counted and reaches the client, and a slow reader costs little."""

import asyncio
from contextlib import suppress
from http import HTTPStatus

from starlette.datastructures import Headers
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from recipe_collector import limits
from recipe_collector.web.peers import Peer, Peers

_PIECE_BYTES = 64 << 10
_LINGER_SECONDS = 10


class _Exchange:
    def __init__(self, owner: "Exchanges", scope: Scope, receive: Receive, send: Send) -> None:
        self._owner, self._receive, self._send = owner, receive, send
        self.peer: Peer = scope["state"]["peer"]
        headers = Headers(scope=scope)
        self._has_more_body = headers.get("content-length", "0") != "0" or "transfer-encoding" in headers

    async def receive(self) -> Message:
        if not self._has_more_body:
            return await self._receive()
        self.peer.wait_for_it()
        try:
            message = await self._receive()
        finally:
            self.peer.work_for_it()
        self._has_more_body = message.get("more_body", False)
        return message

    async def _send_body(self, body: bytes) -> None:
        unsent = self._owner.unsent
        unsent[self.peer] = len(body)
        while sum(unsent.values()) > limits.UNSENT_BYTES and (oldest := next(iter(unsent))) is not self.peer:
            del unsent[oldest]
            oldest.drop("slow_reader")
        try:
            for start in range(0, len(body), _PIECE_BYTES):
                self.peer.wait_for_it(limits.STALL_SECONDS)
                await self._send(
                    {"type": "http.response.body", "body": body[start : start + _PIECE_BYTES], "more_body": True}
                )
        finally:
            unsent.pop(self.peer, None)

    async def _linger(self) -> None:
        """To close on a client that still sends would reset the connection, and it would never read the answer."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER_SECONDS):
                while self._has_more_body:
                    await self.receive()

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start" and message["status"] >= HTTPStatus.BAD_REQUEST:
            self._owner.peers.refusals[int(message["status"])] += 1
        body, is_last = message.get("body", b""), not message.get("more_body")
        if message["type"] == "http.response.body" and (len(body) > _PIECE_BYTES or self._has_more_body):
            await self._send_body(body)
            if is_last:
                await self._linger()
            message = {**message, "body": b""}
        self.peer.wait_for_it(limits.STALL_SECONDS)
        await self._send(message)
        self.peer.work_for_it()


class Exchanges:
    def __init__(self, app: ASGIApp, peers: Peers, base_path: str) -> None:
        """A request may have `base_path` in front of its route."""
        self._app, self.peers, self._base_path = app, peers, base_path
        self.unsent: dict[Peer, int] = {}  # The size of each large answer that is on its way, the oldest first.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange, app = _Exchange(self, scope, receive, send), self._app
        if self._base_path and scope["path"] == self._base_path:
            app = RedirectResponse(f"{self._base_path}/")
        elif scope["path"].startswith(f"{self._base_path}/"):
            scope["path"] = scope["path"].removeprefix(self._base_path)
        exchange.peer.is_in_request = True
        exchange.peer.work_for_it()
        try:
            await app(scope, exchange.receive, exchange.send)
        finally:
            exchange.peer.is_in_request = exchange.peer.has_spoken = False
            exchange.peer.wait_for_it(limits.IDLE_SECONDS + 1)
