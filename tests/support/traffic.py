"""Traffic that can tell whether it was harmed."""

import hashlib
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

MAX_STEADY_PACKETS = 2_000_000


def transfer(chain, megabytes, family=4):
    """Send seeded bytes over TCP, and return the SHA-256 at each end."""
    kind = socket.AF_INET if family == 4 else socket.AF_INET6
    client, server = chain.lab.socket(chain.src, kind), chain.lab.socket(chain.dst, kind)
    server.bind((chain.target[family], 0))
    server.listen()

    def receive():
        with server.accept()[0] as connection, connection.makefile("rb") as stream:
            connection.settimeout(20)
            return hashlib.file_digest(stream, "sha256").hexdigest()

    sent, block = hashlib.sha256(), random.Random(0).randbytes(1 << 20)
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(receive)
        with client:
            client.connect(server.getsockname())
            for number in range(megabytes):
                data = number.to_bytes(4) + block
                sent.update(data)
                client.sendall(data)
        return sent.hexdigest(), received.result()


@contextmanager
def steady_traffic(chain):
    """Numbered datagrams back to back, a few in flight. One that is lost fails the test. Yields their count so far."""
    sender, receiver = chain.udp_pair()
    receiver.settimeout(3)
    stop, count = threading.Event(), [0]

    def exchange():
        while not stop.is_set() and count[0] < MAX_STEADY_PACKETS:
            burst = [(count[0] + place).to_bytes(8) for place in range(16)]
            for datagram in burst:
                sender.send(datagram)
            assert sorted(receiver.recv(64) for _ in burst) == burst
            count[0] += len(burst)
            stop.wait(0.0002)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(exchange)
        try:
            yield count
        finally:
            stop.set()
        running.result()
