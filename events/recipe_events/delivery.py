"""Delivery to a collector. A sender only writes to the spool, and a thread sends from there."""

import os
import re
import threading
import time
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import Self
from urllib.parse import quote

from isal import igzip, isal_zlib

from recipe_common.errors import RecipeError
from recipe_common.web_client import RefusalError, Service
from recipe_events.receipts import post_events
from recipe_events.spool import BATCH_BYTES, Spool

_SEND_SECONDS, _HEARTBEAT_SECONDS, _LONGEST_PAUSE, _LAST_CHANCE_SECONDS = 0.5, 10, 4, 5
_DROP_WARNING_SECONDS = 60
_NEVER_ACCEPTED = (HTTPStatus.UNPROCESSABLE_ENTITY, HTTPStatus.REQUEST_ENTITY_TOO_LARGE)


def default_spool(state_folder: str, name: str) -> Path:
    """Under systemd's folder for the service, or else that one."""
    return Path(os.environ.get("STATE_DIRECTORY", state_folder), "spool", re.sub(r"[^\w-]", "_", name)[:200])


def _unpacked(packed: bytes) -> bytes | None:
    try:
        return igzip.decompress(packed)  # type: ignore[no-untyped-call]
    except (OSError, EOFError, isal_zlib.error):  # type: ignore[misc]
        return None


class Delivery:
    def __init__(self, collector: Service, spool: Spool, name: str, say: Callable[[str], None]) -> None:
        self._collector, self._spool, self._name, self._say = collector, spool, name, say
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_sending, daemon=True)
        self._last_sent = self._last_drop_warning = -float("inf")
        self._trouble, self._failures, self._refused, self._last_refusal = "", 0, 0, ""

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        self._thread.join(_LAST_CHANCE_SECONDS)
        if self._spool.size:
            self._say(f"events wait in {self._spool.folder}, and go to the collector at the next start")
        if self._spool.dropped:
            self._say(f"warning: {self._spool.dropped} events were dropped from a full spool")
        if not self._thread.is_alive():
            self._spool.close()

    def add(self, lines: bytes) -> None:
        dropped = self._spool.dropped
        self._spool.add(lines)
        if self._spool.dropped > dropped and time.monotonic() - self._last_drop_warning >= _DROP_WARNING_SECONDS:
            self._last_drop_warning = time.monotonic()
            self._say(f"warning: the spool is full, and has dropped {self._spool.dropped} events; raise --spool-size")

    def totals(self) -> dict[str, int]:
        counts = {"spool_dropped": self._spool.dropped, "spool_bytes": self._spool.size}
        return counts | {"delivery_failures": self._failures, "batches_refused": self._refused}

    def _post(self, packed: bytes, lines: int) -> None:
        headers = {"Recipe-Decoder": quote(self._name), "Recipe-Dropped": str(self._spool.dropped)}
        post_events(self._collector, packed, lines, headers)
        self._last_sent = time.monotonic()

    def _send_lines(self, lines: list[bytes]) -> list[bytes]:
        """In halves, until they are taken. Returns those that the collector itself will never take."""
        try:
            self._post(igzip.compress(b"".join(lines), 1), len(lines))
            return []
        except RefusalError as error:
            if error.status not in _NEVER_ACCEPTED:
                raise
            self._post(b"", 0)  # Another server's refusal says nothing about the events.
            if len(lines) == 1:
                self._last_refusal = str(error)
                return lines
        return self._send_lines(lines[: len(lines) // 2]) + self._send_lines(lines[len(lines) // 2 :])

    def _send_files(self, paths: list[Path]) -> None:
        parts = {path: self._spool.read(path) for path in paths}
        texts = {path: _unpacked(packed) for path, packed in parts.items()}
        for path in [path for path, text in texts.items() if text is None]:
            self._refused += 1
            self._say(f"warning: a file of the spool is damaged; it is kept as {self._spool.set_aside(path)}")
            del parts[path]
        text = b"".join(filter(None, texts.values()))
        try:
            self._post(b"".join(parts.values()), text.count(b"\n"))
        except RefusalError as error:
            if error.status not in _NEVER_ACCEPTED or not text:
                raise
            if refused := self._send_lines(text.splitlines(keepends=True)):  # They must not hold up the rest for ever.
                self._refused += 1
                kept = self._spool.keep_refused(b"".join(refused))
                self._say(
                    f"warning: the collector cannot take {len(refused)} events, kept in {kept}: {self._last_refusal}"
                )
        self._spool.remove(list(parts))

    def _send_waiting(self) -> None:
        self._spool.seal()
        while paths := self._spool.oldest(2 * BATCH_BYTES):
            self._send_files(paths)
        if time.monotonic() - self._last_sent >= _HEARTBEAT_SECONDS:
            self._post(b"", 0)

    def _keep_sending(self) -> None:
        pause, is_last = 0.0, False
        while not is_last:
            is_last = self._stopping.wait(pause)
            try:
                self._send_waiting()
                trouble, pause = "", _SEND_SECONDS
            except (RecipeError, OSError) as error:
                trouble, pause = str(error), min(2 * pause + _SEND_SECONDS, _LONGEST_PAUSE)
                self._failures += 1
            if trouble != self._trouble:
                self._say(f"warning: {trouble}; events wait in the spool" if trouble else "the collector takes events")
            self._trouble = trouble
