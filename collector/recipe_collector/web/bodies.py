"""Batches on their way in, within the limits before and after decompression."""

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from isal import isal_zlib
from starlette.requests import ClientDisconnect, Request

from recipe_collector import limits
from recipe_collector.errors import BusyError, DiskFullError, StalledError, TooLargeError, UnreadableError

_GZIP_FORMAT, _PIECE_BYTES = 31, 16 << 10
# Past the first in all, those past the second wait in files. So thousands may stall, and the disk is seldom in the way.
_ALL_IN_MEMORY_BYTES, _MEMORY_BYTES = 128 << 20, 32 << 10


def _too_large(limit: int, state: str) -> TooLargeError:
    return TooLargeError(f"a batch may have {limit >> 20} MB {state}; send it in parts")


def _gunzip(data: bytes) -> bytes:
    """A spool's files come joined. GzipFile would set the whole limit aside for each batch, however small."""
    parts, room, start = [], limits.UNPACKED_BYTES + 1, 0
    try:
        while start < len(data):
            member = isal_zlib.decompressobj(_GZIP_FORMAT)
            while not member.eof:
                if not (piece := data[start : start + _PIECE_BYTES]):
                    raise EOFError
                parts.append(member.decompress(piece, room))
                if (room := room - len(parts[-1])) <= 0:
                    raise _too_large(limits.UNPACKED_BYTES, "when unpacked")
                start += len(piece) - len(member.unused_data)
    except (EOFError, isal_zlib.error):  # type: ignore[misc]
        raise UnreadableError("the batch's compression is damaged; send it again as gzip") from None
    return b"".join(parts)


class Body:
    def __init__(self, encoding: str) -> None:
        if encoding.lower() not in ("", "identity", "gzip"):
            raise UnreadableError("the batch's Content-Encoding is unknown; use gzip, or none")
        self._is_packed, self.size = encoding.lower() == "gzip", 0
        self.file = tempfile.SpooledTemporaryFile()  # noqa: SIM115

    def unpack(self) -> bytes:
        self.file.seek(0)
        data = self.file.read()
        return _gunzip(data) if self._is_packed else data


class Bodies:
    """None waits for another. If all together are too large, the one that has been arriving longest is refused."""

    def __init__(self) -> None:
        self._bytes = 0
        self._arriving: dict[Body, asyncio.Timeout] = {}

    def _make_room(self, body: Body) -> None:
        if self._bytes <= limits.WAITING_BYTES or body.size <= _MEMORY_BYTES:
            return
        oldest = next(other for other in self._arriving if other.size > _MEMORY_BYTES)
        if oldest is body:
            raise BusyError("too many batches wait; send this one again")
        if not (timeout := self._arriving.pop(oldest)).expired():
            timeout.reschedule(0)

    def _add(self, body: Body, chunk: bytes) -> None:
        body.size, self._bytes = body.size + len(chunk), self._bytes + len(chunk)
        if body.size > limits.BODY_BYTES:
            raise _too_large(limits.BODY_BYTES, "as it is sent")
        self._make_room(body)
        try:
            if self._bytes > min(_ALL_IN_MEMORY_BYTES, limits.WAITING_BYTES // 4) and body.size > _MEMORY_BYTES:
                body.file.rollover()
            body.file.write(chunk)
        except OSError as error:
            raise DiskFullError(
                f"the collector cannot hold a batch in its TMPDIR: {error.strerror}; make room"
            ) from None

    async def _fill(self, body: Body, request: Request) -> None:
        now = asyncio.get_running_loop().time
        began = now()
        try:
            async with asyncio.timeout(limits.STALL_SECONDS) as self._arriving[body]:
                async for chunk in request.stream():
                    if body not in self._arriving or self._arriving[body].expired():
                        raise TimeoutError
                    self._add(body, chunk)
                    allowed = min(now(), began + body.size / limits.LEAST_BYTES_A_SECOND)
                    self._arriving[body].reschedule(allowed + limits.STALL_SECONDS)
        except (TimeoutError, ClientDisconnect):
            raise StalledError("the batch stalled before it had arrived whole; send it again") from None
        finally:
            self._arriving.pop(body, None)

    @asynccontextmanager
    async def read(self, request: Request) -> AsyncIterator[Body]:
        if int(request.headers.get("content-length", 0)) > limits.BODY_BYTES:
            raise _too_large(limits.BODY_BYTES, "as it is sent")
        body = Body(request.headers.get("content-encoding", ""))
        try:
            with body.file:
                await self._fill(body, request)
                yield body
        finally:
            self._bytes -= body.size
