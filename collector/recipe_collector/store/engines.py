"""ClickHouse in this process, or servers."""

import fcntl
import json
import os
import queue
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import urlencode

from recipe_collector import limits
from recipe_collector.errors import DiskFullError, StoreError
from recipe_common.errors import RecipeError, UsageError
from recipe_common.web_client import RefusalError, Service

Row = dict[str, Any]
USER_VARIABLE, PASSWORD_VARIABLE = "RECIPE_CLICKHOUSE_USER", "RECIPE_CLICKHOUSE_PASSWORD"

_TIMED_OUT, _OUT_OF_MEMORY, _NO_SPACE, _TOO_LARGE_TO_DROP = (159, 160), 241, 243, 359
_READERS = limits.QUESTIONS_AT_ONCE + 8  # And one for health, the metrics, a backup and each chore, so none waits.
LONG_SECONDS = 50  # For an insert or a chore. A decoder waits for 60.
_RESERVE_BYTES = 256 << 20  # Merges, and dropping old days, need some room too.
_FULL = "the store's disk is full; make room, or lower --retention or --max-size; what was acknowledged is safe"
_SETTINGS = {  # A server gets those that it knows.
    "max_execution_time": limits.QUERY_SECONDS,
    "max_memory_usage": 700 << 20,
    "max_bytes_before_external_group_by": 300 << 20,
    "max_partitions_per_insert_block": 0,
    "max_partition_size_to_drop": 0,
    "do_not_merge_across_partitions_select_final": 1,  # Copies of an event share its day.
    "collect_hash_table_stats_during_aggregation": 0,  # With them, a repeated count of flows takes four times as long.
    "async_insert": 0,  # Batches are gathered already.
    "http_write_exception_in_output_format": 0,
}
# An event's line may hold such words too, but not with a line's end behind them.
_ERROR_AT_END, _LONGEST_ERROR = re.compile(rb"Code: \d+[.,] [ -~]*DB::Exception[ -~]*\r?\n[\s -~]*\Z"), 4096
_CACHES = {"mark_cache_size": 32 << 20, "uncompressed_cache_size": 0, "max_server_memory_usage": 0}


class Engine(Protocol):
    cluster: str | None
    table_settings: str
    is_shared: bool  # Other collectors may use the same store.

    def query(self, sql: str) -> list[Row]: ...

    def native(self, sql: str) -> bytes: ...

    def on_each_server(self, sql: str) -> list[Row]: ...

    def each_server(self) -> "Sequence[Engine]": ...

    def insert(self, table: str, block: bytes) -> None:
        """In the Native format. It returns once the rows are durable."""

    def close(self) -> None: ...


class TooLargeToDropError(StoreError):
    """From a server whose limit only its own configuration can lift."""


def within(seconds: float) -> str:
    """For the end of a SELECT that may take that long, and not the usual time."""
    return f" SETTINGS max_execution_time = {seconds:g}"


def _explain(message: str) -> StoreError:
    code = int(found[1]) if (found := re.search(r"Code: (\d+)", message)) else 0
    if code == _NO_SPACE or "No space left" in message:
        return DiskFullError(_FULL)
    if code == _TOO_LARGE_TO_DROP:
        return TooLargeToDropError("the store refuses to drop so much; raise its max_partition_size_to_drop")
    if code in (*_TIMED_OUT, _OUT_OF_MEMORY):
        limit = f"{limits.QUERY_SECONDS} seconds" if code in _TIMED_OUT else "the store's memory"
        return StoreError(f"that needs more than {limit}; narrow the time range, or add a filter")
    return StoreError(f"the store failed: {message.strip().partition(chr(10))[0][:300]}")


def _rows(text: bytes) -> list[Row]:
    try:
        rows = [json.loads(line) for line in text.splitlines()]
    except ValueError:  # A server that fails in mid-answer appends its error.
        raise _explain(text[max(text.rfind(b"Code: "), 0) :].decode(errors="replace")) from None
    if rows and "exception" in rows[-1]:  # Some versions make a row of it.
        raise _explain(str(rows[-1]["exception"]))
    return rows


def _formatted(sql: str) -> str:
    return f"{sql} FORMAT JSONEachRow" if sql.startswith("SELECT") else sql


class Embedded:
    cluster: str | None = None
    is_shared = False
    # A merge is synced, so its parts need not stay for the usual eight minutes.
    table_settings = (
        "fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1, old_parts_lifetime = 20"
    )

    def __init__(self, folder: Path) -> None:
        import chdb

        if re.search("[?&#%]", str(folder.absolute())):
            raise UsageError(f"ClickHouse cannot use {folder}; choose a path without ?, &, # or %")
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._folder, self._claim = folder, os.open(folder, os.O_RDONLY)
            fcntl.flock(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            address = f"{folder.absolute() / 'clickhouse'}?{urlencode(_CACHES)}"
            self._all = [chdb.connect(address) for _ in range(1 + _READERS)]
        except BlockingIOError:
            raise RecipeError(f"another collector uses {folder}; stop it, or choose another with --data") from None
        except (OSError, RuntimeError) as error:
            raise RecipeError(f"cannot use {folder}: {error}; choose another folder with --data") from None
        self._writers, self._readers = queue.SimpleQueue[Any](), queue.SimpleQueue[Any]()
        for number, connection in enumerate(self._all):
            connection.query("SET " + ", ".join(f"{name} = {value}" for name, value in _SETTINGS.items()))
            (self._readers if number else self._writers).put(connection)  # Questions must not hold up the intake.
        self._all[0].query(f"SET max_execution_time = {LONG_SECONDS}")

    @contextmanager
    def _borrowed(self, pool: "queue.SimpleQueue[Any]") -> Iterator[Any]:
        try:
            connection = pool.get(timeout=LONG_SECONDS if pool is self._writers else limits.QUERY_SECONDS)
        except queue.Empty:
            raise StoreError("the store is busy; try again") from None
        try:
            yield connection
        except RuntimeError as error:
            raise _explain(str(error)) from None
        finally:
            pool.put(connection)

    def query(self, sql: str) -> list[Row]:
        with self._borrowed(self._readers) as connection:
            return _rows(connection.query(_formatted(sql)).bytes())

    def native(self, sql: str) -> bytes:
        with self._borrowed(self._readers) as connection:
            return connection.query(sql, "Native").bytes()

    def on_each_server(self, sql: str) -> list[Row]:
        return self.query(sql)

    def each_server(self) -> "Sequence[Engine]":
        return [self]

    def insert(self, table: str, block: bytes) -> None:
        disk = shutil.disk_usage(self._folder)
        if disk.free < min(_RESERVE_BYTES, disk.total // 20) + len(block):
            raise DiskFullError(_FULL)
        with self._borrowed(self._writers) as connection, open(os.memfd_create("block"), "wb") as memory:
            memory.write(block)
            memory.flush()
            connection.query(f"INSERT INTO {table} FROM INFILE '/proc/self/fd/{memory.fileno()}' FORMAT Native")

    def close(self) -> None:
        for connection in self._all:
            connection.close()
        os.close(self._claim)


class Servers:
    """Each of a cluster's servers needs its own tables. Any one can take rows and questions for all."""

    table_settings = ""
    is_shared = True

    def __init__(self, urls: Sequence[str], cluster: str | None) -> None:
        if cluster is None and len(urls) > 1:
            raise UsageError("several servers are a cluster; give its name in their configuration with --cluster")
        if cluster is not None and not re.fullmatch(r"[A-Za-z_]\w*", cluster, re.ASCII):
            raise UsageError(f"{cluster!r} cannot name a cluster; use letters, digits and _")
        login = {"X-ClickHouse-User": USER_VARIABLE, "X-ClickHouse-Key": PASSWORD_VARIABLE}
        headers = {header: os.environ[variable] for header, variable in login.items() if variable in os.environ}
        self.cluster, self._server, self._settings = cluster, Service(urls[0], headers), dict[str, int]()
        known = {row["name"] for row in self.query("SELECT name FROM system.settings")}
        self._settings = {name: value for name, value in _SETTINGS.items() if name in known}
        self._each = [Servers([url], None) for url in urls] if cluster else [self]
        if cluster:
            counts = "count() AS servers, uniqExact(shard_num) AS shards"
            (found,) = self.query(f"SELECT {counts} FROM system.clusters WHERE cluster = '{cluster}'") or [
                {"servers": 0, "shards": 0}
            ]
            if int(found["shards"]) < int(found["servers"]):
                raise RecipeError(
                    f"the cluster {cluster} has replicas, but our tables are not replicated, so answers could be "
                    "partial; define a cluster with one server in each shard"
                )
            if int(found["servers"]) != len(urls):
                raise RecipeError(f"the cluster {cluster} has {found['servers']} servers; give each with --clickhouse")

    def _ask(self, body: bytes, **settings: object) -> bytes:
        """The server holds its answer back until it is whole, so that a failure has a status of its own."""
        parameters = urlencode({**self._settings, **settings, "wait_end_of_query": 1})
        try:
            return self._server.request(f"/?{parameters}", body)
        except RefusalError as error:
            raise _explain(str(error)) from None
        except RecipeError as error:
            raise StoreError(str(error)) from None

    def query(self, sql: str) -> list[Row]:
        return _rows(self._ask(_formatted(sql).encode()))

    def native(self, sql: str) -> bytes:
        answer = self._ask(f"{sql} FORMAT Native".encode())
        if error := _ERROR_AT_END.search(answer[-_LONGEST_ERROR:]):
            raise _explain(error[0].decode(errors="replace"))
        return answer

    def on_each_server(self, sql: str) -> list[Row]:
        return [row for server in self._each for row in server.query(sql)]

    def each_server(self) -> "Sequence[Engine]":
        return self._each

    def insert(self, table: str, block: bytes) -> None:
        settings = {"insert_distributed_sync": 1, "max_execution_time": LONG_SECONDS}
        if answer := self._ask(block, query=f"INSERT INTO {table} FORMAT Native", **settings).strip():
            raise _explain(answer.decode(errors="replace"))  # ClickHouse says nothing to an insert that it has taken.

    def close(self) -> None:
        pass
