"""The socket by which a decoder holds its interface, and shows `top` what it knows.

Its name is abstract, so the kernel frees it however the process ends.
"""

import json
import os
import select
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from recipe_codes.errors import RecipeError

Snapshot = dict[str, Any]
_PATIENCE = 0.2  # Seconds that a viewer may keep the decoder waiting.


def _address(name: str) -> str:
    return f"\0recipe-decoder/{name}"


def _is_trusted(peer: socket.socket) -> bool:
    return struct.unpack("3I", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1] == os.geteuid()


class ControlSocket:
    def __init__(self, name: str, device: str) -> None:
        self._listener = socket.socket(socket.AF_UNIX)
        try:
            self._listener.bind(_address(name))
        except OSError:
            self._listener.close()
            raise RecipeError(
                f"a decoder already runs on {device}; stop it, or watch it with `recipe-decoder top`"
            ) from None
        self._listener.listen()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._listener.close()

    def wait(self, seconds: float, snapshot: Callable[[], Snapshot]) -> None:
        """Sleep, unless a viewer wants an answer."""
        waiting = select.poll()
        waiting.register(self._listener, select.POLLIN)
        if waiting.poll(1000 * seconds):
            with suppress(OSError), self._listener.accept()[0] as viewer:
                viewer.settimeout(_PATIENCE)
                if _is_trusted(viewer):
                    viewer.sendall(json.dumps(snapshot()).encode())


def fetch_snapshot(name: str) -> Snapshot | None:
    """None if no decoder of that name answers in this namespace."""
    with suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(5)
        connection.connect(_address(name))
        if _is_trusted(connection):
            with connection.makefile("rb") as answer:
                return json.load(answer)
    return None
