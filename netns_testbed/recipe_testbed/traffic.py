"""Real TCP or UDP between two hosts, one packet at a time, bounded in count and time."""

import errno
import fcntl
import socket
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from recipe_ebpf.kernel.netns import entered
from recipe_testbed.messages import FAMILIES
from recipe_testbed.plan import Plan

TCP_OVERHEAD = 3  # SYN, ACK, and the RST that ends the flow.
WAVE = 200  # Flows at once: two descriptors each must fit the usual limit of 1024.
_WAVE_SECONDS = 60
_STALL_SECONDS = 20
_UNACKNOWLEDGED, _UNSENT = 0x5411, 0x894B  # SIOCOUTQ and SIOCOUTQNSD
_KINDS = {"tcp": socket.SOCK_STREAM, "udp": socket.SOCK_DGRAM}
_TCP_CONNECTING = 2


def _queued(connection: socket.socket, request: int) -> int:
    return struct.unpack("i", fcntl.ioctl(connection, request, bytes(4)))[0]


@dataclass
class _Sender:
    connection: socket.socket
    left: int
    sent: int = 0
    closed: bool = False

    def step(self) -> bool:
        """Send the next packet or close, unless TCP would merge it with the last. False if it must wait."""
        if self.connection.type == socket.SOCK_STREAM:
            state = self.connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0]
            if state == _TCP_CONNECTING or _queued(self.connection, _UNSENT if self.left else _UNACKNOWLEDGED):
                return False
        if self.left:
            try:
                self.connection.send(self.connection.getsockname()[1].to_bytes(2) + self.sent.to_bytes(4))
                self.sent, self.left = self.sent + 1, self.left - 1
                return True
            except BlockingIOError:
                return False
            except OSError:  # Refused or unreachable: the flow is over.
                pass
        self.close()
        return True

    def close(self) -> None:
        self.connection.close()
        self.closed = True


class Traffic:
    """A server on `dst`, and flows to it from `src`."""

    def __init__(self, plan: Plan, src: str, dst: str, family: int, proto: str, stack: ExitStack) -> None:
        self._namespace, self._kind = plan.namespace(src), (FAMILIES[family], _KINDS[proto])
        self._accepted: list[socket.socket] = []
        with entered(plan.namespace(dst)):
            self._server = stack.enter_context(socket.socket(*self._kind))
        stack.callback(self._close_accepted)
        self._server.bind((str(plan.address(dst, family)), 0))
        self._server.setblocking(False)
        if proto == "tcp":
            self._server.listen(2 * WAVE)
        self.dport: int = self._server.getsockname()[1]

    def _close_accepted(self) -> None:
        while self._accepted:
            self._accepted.pop().close()

    def _serve(self) -> None:
        with suppress(BlockingIOError):
            while self._server.type == socket.SOCK_DGRAM:
                self._server.recv(64)
            while True:
                self._accepted.append(self._server.accept()[0])
        for connection in list(self._accepted):
            try:
                connection.recv(1 << 16, socket.MSG_DONTWAIT)
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            except BlockingIOError:
                pass
            except OSError:
                self._accepted.remove(connection)
                connection.close()

    def _connect(self, sport: int, packets: int, stack: ExitStack) -> _Sender:
        with entered(self._namespace):
            connection = stack.enter_context(socket.socket(*self._kind))
        connection.setblocking(False)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        connection.bind(("", sport))
        if connection.type == socket.SOCK_STREAM:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            packets -= TCP_OVERHEAD
        if (error := connection.connect_ex(self._server.getsockname())) not in (0, errno.EINPROGRESS):
            raise OSError(error, f"cannot connect from {self._namespace}")
        return _Sender(connection, packets)

    def send(self, sports: Sequence[int], packets: int, pause: Callable[[float], set[int]]) -> None:
        """Up to `packets` on each flow. `pause` waits that long, and names the flows that need no more."""
        for first in range(0, len(sports), WAVE):
            with ExitStack() as stack:
                senders = {sport: self._connect(sport, packets, stack) for sport in sports[first : first + WAVE]}
                start = last_progress = time.monotonic()
                while senders and time.monotonic() < min(start + _WAVE_SECONDS, last_progress + _STALL_SECONDS):
                    if sum(sender.step() for sender in senders.values()):
                        last_progress = time.monotonic()
                    self._serve()
                    for sport in senders.keys() & pause(0.001):
                        senders[sport].close()
                    senders = {sport: sender for sport, sender in senders.items() if not sender.closed}
            self._settle(pause)

    def _settle(self, pause: Callable[[float], set[int]]) -> None:
        """Let the last packets arrive. A lost RST would never do so."""
        deadline = time.monotonic() + 0.3
        while True:
            pause(0.005)
            self._serve()
            if not self._accepted or time.monotonic() > deadline:
                break
        self._close_accepted()


@contextmanager
def traffic(plan: Plan, src: str, dst: str, family: int, proto: str) -> Iterator[Traffic]:
    with ExitStack() as stack:
        yield Traffic(plan, src, dst, family, proto, stack)
