"""Many senders, and peers that are slow, silent or greedy."""

import asyncio
import gzip
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from recipe_collector.store.gathering import Upload, _fair_order
from recipe_collector.web.turns import Turns
from recipe_common.web_client import Service
from recipe_events.receipts import post_events
from tests.support.collector import Collector, event, lines
from tests.support.commands import wait_for

POST = b"POST /api/v1/events HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
FEW_FILES = "prlimit", "--nofile=600:600"


@pytest.fixture(scope="module")
def collector(tmp_path_factory):
    """It has room for 100 connections."""
    limits = {"WAITING_BYTES": 4 << 20, "BATCHES_A_SECOND": 20}
    with Collector(tmp_path_factory.mktemp("peers"), wrapper=FEW_FILES, limits=limits) as running:
        yield running
        assert "Traceback" not in running.log()


@pytest.fixture
def connect():
    with ExitStack() as stack:

        def connected(collector, data=b""):
            peer = stack.enter_context(socket.create_connection(("127.0.0.1", collector.port), 60))
            peer.sendall(data)
            return peer

        yield connected


def test_many_batches_share_an_insert_and_a_bad_one_is_refused_alone(collector):
    def send(number):
        odd = {7: {"src": "nowhere"}, 8: {"path": []}, 9: {"sport": -1}}.get(number % 20, {})
        body = lines([event(number, [10]), event(1000 + number, [10]) | odd, {"event": "weather"}])
        return collector.request("/api/v1/events", body)

    before = collector.metric("inserts_total")
    with ThreadPoolExecutor(60) as pool:
        answers = list(pool.map(send, range(120)))
    for number, (status, body) in enumerate(answers):
        is_bad = number % 20 in (7, 8, 9)
        assert (status, "line 2" in body) == (422, True) if is_bad else body == '{"events":2,"skipped":1}'
    assert collector.metric("inserts_total") - before < 30
    assert [row["flows"] for row in collector.ask("paths", through=10)] == [2 * (120 - 18)]


def test_the_pause_grows_with_the_senders(collector):
    def pause_for(number):
        headers = {"Recipe-Decoder": str(number), "Recipe-Clock-Offset": "0"}
        return post_events(Service(collector.url), gzip.compress(lines([event(number, [11])])), 1, headers).pause

    assert pause_for(0) == 0.5
    with ThreadPoolExecutor(40) as pool:
        assert max(pool.map(pause_for, range(40))) == 2


@pytest.mark.parametrize(
    "said", [b"", b"GET / HTTP/1.1\r\nHo", POST % 9999 + b"{", POST % 999_999 + bytes(99_999)], ids=len
)
def test_more_stalled_peers_than_there_is_room_for_keep_nobody_out(collector, connect, said):
    before = collector.metric('dropped_connections_total{cause="no_room"}')
    for _ in range(150):
        connect(collector, said)
    assert collector.send([event(1, [12])] * 1000)["events"] == 1000
    assert collector.request("/healthz")[0] == 200
    assert len(collector.ask("flows", through=12)) == 1
    ended = collector.metric('dropped_connections_total{cause="no_room"}') - before
    assert ended + collector.metric('refusals_total{status="408"}') >= 50


def test_a_refusal_is_counted_and_reaches_a_client_that_is_still_sending(collector, connect):
    close = b"\r\nConnection: close\r\n\r\n"
    for status, cause, said in (
        (413, b"send it in parts", POST.replace(b"\r\n\r\n", close) % (20 << 20) + bytes(20 << 20)),
        (
            403,
            b"only to localhost",
            POST.replace(b"localhost", b"far").replace(b"\r\n\r\n", close) % 2**22 + bytes(2**22),
        ),
        (404, b"/openapi.json", b"GET /nowhere HTTP/1.1\r\nHost: localhost" + close),
        (400, b"32 kB of headers", b"GET / HTTP/1.1\r\nLong: " + b"x" * 33_000),
        (400, b"no HTTP request", b"\x16\x03\x01 hello\r\n\r\n"),
    ):
        before = collector.metric(name := f'refusals_total{{status="{status}"}}')
        answer = connect(collector, said).makefile("rb").read()
        assert (answer.split()[1], cause in answer) == (b"%d" % status, True), answer
        assert collector.metric(name) == before + 1


@pytest.mark.full
def test_a_peer_that_stalls_at_any_stage_is_let_go(tmp_path, connect):
    with Collector(tmp_path, limits={"HEAD_SECONDS": 2, "STALL_SECONDS": 2}) as collector:
        collector.send(event(number, [1], note="x" * 800) for number in range(8000))
        silent, head, body, trickle = (connect(collector, said) for said in (b"", b"GET / HT", POST % 99, POST % 99))
        connect(collector, b"GET /api/v1/flows?limit=8000 HTTP/1.1\r\nHost: localhost\r\n\r\n")
        for _ in range(8):
            time.sleep(0.4)
            trickle.send(b" ")
        assert silent.recv(99) == b""
        assert [peer.recv(12) for peer in (head, body, trickle)] == [b"HTTP/1.1 408"] * 3
        wait_for(lambda: collector.metric('dropped_connections_total{cause="slow_reader"}'))
        connect(collector, POST % 99)
        assert collector.stop() == 0
        assert "Traceback" not in collector.log()


def test_a_greedy_sender_gets_only_its_share_of_a_group():
    waiting = [Upload(source, size, bytes, None) for source, size in [("greedy", 9)] * 3 + [("a", 5), ("b", 1)]]
    assert [upload.source for upload in _fair_order(waiting)] == ["greedy", "b", "a", "greedy", "greedy"]


def test_a_greedy_asker_leaves_a_thread_to_the_others():
    async def ask():
        turns, release = Turns(3), threading.Event()
        greedy = [asyncio.create_task(turns.run("greedy", release.wait)) for _ in range(50)]
        await asyncio.sleep(0)
        try:
            answers = await asyncio.gather(*(turns.run(asker, asker.upper) for asker in "abc"))
            assert not any(task.done() for task in greedy)
        finally:
            release.set()
        return answers, await asyncio.gather(*greedy)

    assert asyncio.run(ask()) == (["A", "B", "C"], [True] * 50)


@pytest.mark.full
def test_a_sender_keeps_its_connection_and_opens_another_once_that_is_closed(tmp_path):
    with Collector(tmp_path, limits={"IDLE_SECONDS": 2}) as collector:
        (service := Service(collector.url)).keep_connection(True)
        for _ in range(2):
            for _ in range(5):
                assert post_events(service, gzip.compress(lines([event(1, [1])])), 1, {}).events == 1
            assert b"recipe_collector_connections 1.0" in service.request("/metrics")
            assert collector.metric("connections") == 2
            wait_for(lambda: collector.metric("connections") == 1)
        service.keep_connection(False)
