"""`send`: a file of events, in batches. All of it is checked before any is sent."""

import gzip
import io
import shutil
import sys
import tempfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

from recipe_collector import limits
from recipe_collector.errors import UnreadableError
from recipe_collector.intake.lines import parse_events
from recipe_common.errors import RecipeError
from recipe_common.files import encoding_of
from recipe_common.web_client import Service
from recipe_events.receipts import count_lines, post_events

_BATCH_CHARACTERS = 1 << 20


def _batches(raw: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Each with the number of its first line."""
    raw.seek(0)
    is_packed, _ = raw.read(2) == b"\x1f\x8b", raw.seek(0)
    stream: IO[bytes] = gzip.GzipFile(fileobj=raw, mode="rb") if is_packed else raw  # type: ignore[assignment]
    encoding, _ = encoding_of(stream.read(4)), stream.seek(0)
    text, number = io.TextIOWrapper(stream, encoding, "surrogateescape"), 1
    try:
        while batch := text.read(_BATCH_CHARACTERS) + text.readline(limits.LINE_BYTES + 1):
            yield number, batch.encode(errors="surrogateescape")
            number += batch.count("\n")
    finally:
        text.detach()


def _post(collector: Service, batch: bytes, counts: Counter[str]) -> None:
    if batch.count(b"\n") > limits.DAYS_IN_A_BATCH and parse_events(batch).days > limits.DAYS_IN_A_BATCH:
        lines = batch.splitlines(keepends=True)
        for start in range(0, len(lines), limits.DAYS_IN_A_BATCH - 1):
            _post(collector, b"".join(lines[start : start + limits.DAYS_IN_A_BATCH - 1]), counts)
        return
    counts.update(post_events(collector, gzip.compress(batch, 1), count_lines(batch), {}))


def send_file(path: str, collector: Service) -> Counter[str]:
    """Plain or gzipped, in any encoding that has a byte-order mark; - is standard input. Returns the counts."""
    counts: Counter[str] = Counter()
    with ExitStack() as stack:
        try:
            raw: IO[bytes] = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            if not raw.seekable():
                shutil.copyfileobj(raw, raw := stack.enter_context(tempfile.TemporaryFile()))
            for number, batch in _batches(raw):
                parse_events(batch, number)
        except UnreadableError as error:
            raise RecipeError(f"{path}, {error}") from None
        except (OSError, EOFError, zlib.error, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise RecipeError(f"cannot read {path}: {cause}; give a file of JSON lines") from None
        try:
            for _, batch in _batches(raw):
                _post(collector, batch, counts)
        except RecipeError as error:
            again = f"; {counts['events']} events went, and sending the file again counts none twice" * bool(counts)
            raise RecipeError(f"{error}{again}") from None
    return counts
