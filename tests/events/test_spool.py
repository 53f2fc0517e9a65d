import gzip
import json
import random
import socket

import pytest

from recipe_common.errors import RecipeError
from recipe_common.web_client import Answer, RefusalError, Service
from recipe_events.delivery import Delivery
from recipe_events.spool import Spool
from tests.support.commands import wait_for


def drain(spool):
    spool.seal()
    paths = spool.oldest(1 << 30)
    text = gzip.decompress(b"".join(map(spool.read, paths)))
    spool.remove(paths)
    return text


def test_lines_come_out_whole_and_in_order_whatever_is_cut_off_by_a_crash(tmp_path):
    rng, added, taken, spool = random.Random(1), b"", b"", Spool(tmp_path, 1 << 30)
    for number in range(300):
        spool.add(lines := b"".join(b"%d %d\n" % (number, line) for line in range(rng.randrange(1, 9))))
        added += lines
        if (step := rng.randrange(6)) == 0:
            with open(max(tmp_path.glob("*.jsonl")), "ab") as last:
                last.write(b"half a li")
            spool.close()
            spool = Spool(tmp_path, 1 << 30)
        elif step == 1:
            spool.seal()
        elif step == 2:
            taken += drain(spool)
    assert (taken + drain(spool), spool.size, list(tmp_path.iterdir())) == (added, 0, [])


def test_a_full_spool_counts_what_it_drops_and_takes_more_once_it_has_room(tmp_path):
    spool = Spool(tmp_path, 25)
    spool.add(b"123456789\n" * 4)
    assert (spool.dropped, drain(spool)) == (2, b"123456789\n" * 2)
    spool.add(b"again\n")
    assert drain(spool) == b"again\n"
    with pytest.raises(RecipeError, match="another decoder uses"):
        Spool(tmp_path, 25)


def test_a_collector_that_never_answers_does_not_stall_the_sender(tmp_path, monkeypatch):
    monkeypatch.setattr("recipe_events.delivery._LAST_CHANCE_SECONDS", 0)
    said, batch = [], b"%200d\n" % 1 * 2000
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        service = Service(f"http://127.0.0.1:{deaf.getsockname()[1]}")
        with Delivery(service, Spool(tmp_path, 1 << 20), "one", said.append) as delivery, deaf.accept()[0]:
            for _ in range(10):
                delivery.add(batch)
            assert 0 < delivery.totals()["spool_dropped"] < 20_000
    assert sum("the spool is full" in text for text in said) == 1
    assert any(f"events wait in {tmp_path}" in text for text in said)


class Server:
    """`refuse` gives the status for a batch's lines, or None to take them."""

    url = "http://collector"

    def __init__(self, refuse):
        self.taken, self.calls, self._refuse = b"", 0, refuse
        self.headers, self.answer_headers = [], dict

    def keep_connection(self, wanted):
        pass

    def exchange(self, path, body, headers):
        self.calls += 1
        lines = gzip.decompress(body)
        if isinstance(status := self._refuse(lines), bytes):
            return Answer(status, {})
        if status:
            raise RefusalError(status, "no")
        self.taken += lines
        self.headers.append(headers)
        return Answer(json.dumps({"events": lines.count(b"\n"), "skipped": 0}).encode(), self.answer_headers())


def spool_of(folder, *batches):
    spool = Spool(folder, 1 << 20)
    for lines in batches:
        spool.add(lines)
        spool.seal()
    return spool


def test_only_lines_that_can_never_be_taken_are_set_aside_and_others_are_tried_again(tmp_path):
    server = Server(lambda lines: 507 if server.calls == 1 else 422 * (b"bad" in lines))
    with Delivery(server, spool_of(tmp_path, b"one\n", b"two\nbad\n", b"three\n"), "one", print) as delivery:
        wait_for(lambda: server.taken == b"one\ntwo\nthree\n")
    assert delivery.totals() == {"spool_dropped": 0, "spool_bytes": 0, "delivery_failures": 1, "batches_refused": 1}
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"bad\n"]


def test_a_proxy_with_a_small_limit_gets_smaller_batches(tmp_path):
    server, lines = Server(lambda lines: 413 * (len(lines) > 100)), b"123456789\n" * 99
    with Delivery(server, spool_of(tmp_path, lines), "one", print):
        wait_for(lambda: server.taken == lines)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "answer", [b"<h1>It works</h1>", b"", b"{}", b"[]", b'{"events": 1, "skipped": 0}', b'{"events": "2"}', 413, 422]
)
def test_nothing_but_the_collectors_own_receipt_empties_the_spool(tmp_path, answer):
    said, server = [], Server(lambda lines: answer)
    with Delivery(server, spool_of(tmp_path, b"one\ntwo\n"), "one", said.append):
        wait_for(lambda: said)
    assert "events wait in the spool" in said[0]
    assert drain(Spool(tmp_path, 1 << 20)) == b"one\ntwo\n"


def test_a_damaged_file_is_kept_and_does_not_hold_up_the_rest(tmp_path):
    spool, server = spool_of(tmp_path, b"one\n", b"two\n"), Server(lambda lines: None)
    min(tmp_path.iterdir()).write_bytes(b"\x1f\x8b" + bytes(30))
    with Delivery(server, spool, "one", print):
        wait_for(lambda: server.taken == b"two\n")
    assert [path.name[:7] for path in tmp_path.iterdir()] == ["refused"]


class Pauses(list):
    """In place of the event on which a delivery waits. It ends after so many pauses."""

    def __init__(self, most):
        self._most = most

    def wait(self, seconds):
        self.append(seconds)
        return len(self) >= self._most


@pytest.mark.parametrize(("told", "mean"), [("8", 8), ("0", 0.5), ("nan", 0.5), ("soon", 0.5), ("1e9", 30)])
def test_it_pauses_as_it_is_told_within_reason_and_with_jitter(tmp_path, told, mean):
    server = Server(lambda lines: None)
    server.answer_headers = lambda: {"recipe-pause": told}
    delivery = Delivery(server, spool_of(tmp_path), "one", print)
    delivery._stopping = pauses = Pauses(200)
    delivery._keep_sending()
    assert 0.75 * mean <= min(pauses[1:]) < 0.85 * mean < 1.15 * mean < max(pauses[1:]) <= 1.25 * mean


def test_it_waits_as_a_refusal_asks_and_a_bad_link_gets_smaller_batches(tmp_path):
    def refuse(lines):
        if len(lines) > 150_000:
            raise RefusalError(408, "stalled", "20")

    server, part = Server(refuse), b"%99d\n" % 1 * 1000
    delivery = Delivery(server, spool_of(tmp_path, *[part] * 4), "one", print)
    delivery._stopping = pauses = Pauses(15)
    delivery._keep_sending()
    assert server.taken == part * 4
    assert 15 <= pauses[1] <= 25
