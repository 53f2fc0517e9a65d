"""Retention, backups and chores, and servers that fail in odd ways."""

import json
import random
import threading
import time
import zipfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest

from recipe_collector.chores import Chore
from recipe_collector.errors import StoreError
from recipe_collector.intake.lines import parse_events
from recipe_collector.store import backup, schema
from recipe_collector.store.engines import Servers
from recipe_collector.store.retention import Retention
from recipe_collector.store.writing import Writer
from tests.support.collector import STORES, Collector, event, lines, stamp, store_options, traffic, two_shards
from tests.support.commands import command, invoke, refusal, run, wait_for

DAY = 86_400


def test_a_chore_that_fails_or_hangs_stops_no_other():
    said, done, release = [], [], threading.Event()
    with (
        Chore("one", lambda: 1 / len(done), 0.01, said.append) as failing,
        Chore("two", release.wait, 0.01, said.append),
    ):
        try:
            wait_for(lambda: failing.trouble)
            with Chore("three", lambda: done.append(1), 0.01, said.append):
                wait_for(lambda: len(done) > 3 and len(said) == 2)
        finally:
            release.set()
    assert said == ["warning: one failed, and is tried again: division by zero", "one works"]


@pytest.mark.full
@pytest.mark.parametrize("store", STORES)
def test_a_store_that_is_too_large_drops_its_oldest_events_and_says_so(store, tmp_path):
    rng, now = random.Random(1), time.time()
    with store_options(store, tmp_path) as options:
        with Collector(tmp_path, *options) as collector:
            for age in (9 * DAY, 8 * DAY, 0):
                noise = (rng.randbytes(400).hex() for _ in range(4000))
                collector.send(event(n, [1], time=stamp(now - age - n / 1000), note=one) for n, one in enumerate(noise))
        with Collector(tmp_path, *options, "--max-size", "1 MB") as collector:
            wait_for(lambda: collector.ask("paths")[0]["flows"] < 3000, 90)
            ports = [one["sport"] for one in collector.ask("flows", limit=9999)]
            assert ports == list(range(len(ports))) and len(ports) > 500
            assert collector.log().count("has reached --max-size") == collector.metric("size_cuts_total") >= 3
    assert "is no size" in refusal("collector", "run", "--max-size", "200", status=2)


@pytest.mark.full
def test_a_day_that_a_server_will_not_drop_goes_all_the_same(tmp_path, monkeypatch):
    with two_shards(tmp_path) as urls:
        schema.migrate(engine := Servers(urls, "pair"))
        writer, now = Writer(engine), time.time()
        for age in (40, 0):
            with monkeypatch.context() as then:
                then.setattr(time, "time", lambda age=age: now - age * DAY)
                writer.add(parse_events(lines(event(n, [1], time=stamp(now - age * DAY)) for n in range(50))))
        with pytest.raises(StoreError, match="refuses to drop"):
            engine.query(f"ALTER TABLE recipe.events DROP PARTITION '{stamp(now - 40 * DAY)[:10]}'")
        Retention(engine, 30, None, writer.forget_paths, print).drop_old_days()
        wait_for(lambda: int(engine.query("SELECT count() AS left FROM recipe.events_everywhere")[0]["left"]) == 50)


@contextmanager
def mock_server(answer):
    """A ClickHouse that knows one of the newer settings. Yields its URL, and the settings of each request."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            is_probe = b"system.settings" in self.rfile.read(int(self.headers["Content-Length"]))
            asked.append(parse_qs(urlsplit(self.path).query))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"name": "max_partitions_per_insert_block"}\n' if is_probe else answer)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", asked
        server.shutdown()


ERROR = "Code: 241. DB::Exception: Memory limit (for query) exceeded. (MEMORY_LIMIT_EXCEEDED)"


@pytest.mark.parametrize(
    "end", [json.dumps({"exception": ERROR}), ERROR, f"\r\n__exception__\r\nabc\r\n{ERROR}\n85 abc\r\n__exception__\r"]
)
def test_an_error_after_a_servers_200_is_an_error(end):
    with mock_server(f'{{"flows": 1}}\n{end}\n'.encode()) as (url, _):
        engine = Servers([url], None)
        for ask in (engine.query, engine.native, lambda sql: engine.insert("events", b"rows")):
            with pytest.raises(StoreError, match="the store's memory"):
                ask("SELECT 1")


def test_a_server_gets_the_settings_that_it_knows():
    with mock_server(b"") as (url, asked):
        Servers([url], None).insert("events", b"rows")
    assert asked[-1]["max_partitions_per_insert_block"] == ["0"] and "max_partition_size_to_drop" not in asked[-1]


def answers(collector):
    return [collector.ask(question, limit=9999) for question in ("flows", "paths", "links", "blame")]


@pytest.mark.full
@pytest.mark.parametrize("store", STORES)
def test_a_running_store_is_saved_and_restored_elsewhere(store, tmp_path):
    saved, paths = tmp_path / "backup", ([1, 2, 3], [1, 2, 4], [1, 5, 3], [6, 2, 4])
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
    with Collector(tmp_path / "first") as collector:
        collector.send((event(n, paths[n % 4], time=stamp(1.7e9 + 999 * n)) for n in range(300)), Recipe_Decoder="one")
        collector.send(traffic(path, 10**5, 1000 * (path[:2] == [1, 2])) for path in paths)
        before = answers(collector)
        wait_for(lambda: collector.ask("decoders"))
        invoke("collector", "backup", saved, "--url", collector.url)
        assert "cannot write" in refusal("collector", "backup", tmp_path / "no/such", "--url", collector.url)
        in_use = command("collector", "restore", saved, "--data", tmp_path / "first/store")
        assert "another collector uses" in run(*in_use, check=False).stderr
    whole = saved.read_bytes()
    assert "cannot reach" in refusal("collector", "backup", saved, "--url", collector.url)
    assert saved.read_bytes() == whole and not list(tmp_path.glob(".*"))
    for damaged in (whole[:-50], whole[:500] + b"?" * 9 + whole[509:], b"text"):
        (tmp_path / "damaged").write_bytes(damaged)
        assert "is damaged" in refusal("collector", "restore", tmp_path / "damaged", "--data", tmp_path / "none")
    assert not (tmp_path / "none").exists()
    with store_options(store, tmp_path) as options:
        for _ in range(2):
            run(*command("collector", "restore", saved, *(options or ["--data", tmp_path / "second/store"])))
        with Collector(tmp_path / "second", *options) as collector:
            assert answers(collector) == before and all(before)
            assert [row["decoder"] for row in collector.ask("decoders")] == ["one"]


@pytest.mark.full
def test_a_clusters_backup_comes_in_bounded_parts_and_has_every_row(tmp_path, monkeypatch):
    monkeypatch.setattr(backup, "_ROWS_IN_A_PART", 100)
    with two_shards(tmp_path) as urls:
        schema.migrate(engine := Servers(urls, "pair"))
        times = (stamp(1.7e9 + min(n, 600)) for n in range(1000))
        Writer(engine).add(parse_events(lines(event(n, [1, 1 + n], time=one) for n, one in enumerate(times))))
        (tmp_path / "backup").write_bytes(b"".join(backup.backup_of(engine)))
    assert sum(name.startswith("events/") for name in zipfile.ZipFile(tmp_path / "backup").namelist()) > 10
    run(*command("collector", "restore", tmp_path / "backup", "--data", tmp_path / "store"))
    with Collector(tmp_path) as collector:
        assert [row["flows"] for row in collector.ask("paths", limit=9999)] == [1] * 1000
