"""A cable with a delay, for kernels without netem."""

import multiprocessing
import os
import select
import socket
import time
from collections import deque
from contextlib import contextmanager, suppress

from recipe_ebpf.kernel.netns import entered

ALL_PROTOCOLS = 3


def _carry(west, east, delay):
    # On a busy machine, the wait for a processor would add milliseconds. Some containers refuse this.
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    waiting = deque()
    while True:
        until_next = max(waiting[0][0] - time.monotonic(), 0) if waiting else None
        ready = select.select([west, east], [], [], until_next)[0]
        if west in ready:
            waiting.append((time.monotonic() + delay.value, west.recv(2000)))
        if east in ready:
            west.send(east.recv(2000))
        while waiting and waiting[0][0] <= time.monotonic():
            east.send(waiting.popleft()[1])


@contextmanager
def delay_line(network):
    """Replaces the bridge of a `Watched` network. It yields the seconds from west to east, whose `value` may be set."""
    with entered(network.cable):
        west, east = (socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) for _ in range(2))
    with west, east:
        west.bind(("west", ALL_PROTOCOLS))
        east.bind(("east", ALL_PROTOCOLS))
        network.lab.ip(network.cable, "link del sw")
        # A thread would wait for the interpreter's lock behind the senders.
        forking = multiprocessing.get_context("fork")
        delay = forking.RawValue("d", 0)
        line = forking.Process(target=_carry, args=(west, east, delay), daemon=True)
        line.start()
        try:
            yield delay
        finally:
            line.kill()
            line.join()
