"""`send`: a file of events, in batches. All of it is checked before any is sent."""

import gzip
import io
import json
import shutil
import sys
import tempfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

from recipe_collector import limits
from recipe_collector.errors import UnreadableError
from recipe_collector.intake.lines import parse_events
from recipe_common.errors import RecipeError
from recipe_common.files import encoding_of
from recipe_common.web_client import Service
from recipe_events.receipts import count_lines, post_events

_BATCH_CHARACTERS = 1 << 20


class _Text(io.RawIOBase):
    """A file's bytes, unpacked. A packed one that is cut off ends where it is."""

    def __init__(self, raw: IO[bytes]) -> None:
        raw.seek(0)
        is_packed, _ = raw.read(2) == b"\x1f\x8b", raw.seek(0)
        self._read = gzip.GzipFile(fileobj=raw, mode="rb").read1 if is_packed else raw.read
        self.is_cut = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._read(len(buffer))
        except EOFError:
            data, self.is_cut = b"", True
        buffer[: len(data)] = data
        return len(data)


def _is_cut_off(line: str) -> bool:
    """Whether a last line without an end is the start of an event. After a power cut, zeros may follow."""
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return line.lstrip().startswith(("{", "\0"))
    return False


def _batches(raw: IO[bytes], warn: Callable[[str], None]) -> Iterator[tuple[int, bytes]]:
    """Each with the number of its first line."""
    stream = io.BufferedReader(source := _Text(raw), _BATCH_CHARACTERS)
    encoding = encoding_of(stream.peek(4)[:4])
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    text, number, is_told = io.TextIOWrapper(stream, encoding, errors), 1, False
    while batch := text.read(_BATCH_CHARACTERS) + text.readline(limits.LINE_BYTES + 1):
        whole, _, last = batch.rpartition("\n")
        if is_told := len(last) <= limits.LINE_BYTES and _is_cut_off(last):
            warn(f"line {number + batch.count(chr(10))} is cut off, as a killed decoder leaves it, and is left out")
            batch = whole
        yield number, batch.encode(errors="surrogateescape")
        number += batch.count("\n")
    if source.is_cut and not is_told:
        warn(f"it is cut off after line {number - 1}")


def _post(collector: Service, batch: bytes, counts: Counter[str]) -> None:
    if batch.count(b"\n") > limits.DAYS_IN_A_BATCH and parse_events(batch).days > limits.DAYS_IN_A_BATCH:
        lines = batch.splitlines(keepends=True)
        for start in range(0, len(lines), limits.DAYS_IN_A_BATCH - 1):
            _post(collector, b"".join(lines[start : start + limits.DAYS_IN_A_BATCH - 1]), counts)
        return
    receipt = post_events(collector, gzip.compress(batch, 1), count_lines(batch), {})
    counts.update(events=receipt.events, skipped=receipt.skipped, ahead=round(receipt.ahead or 0))


def send_file(path: str, collector: Service, say: Callable[[str], None]) -> Counter[str]:
    """Plain or gzipped, in any encoding that has a byte-order mark; - is standard input. Returns the counts."""
    counts: Counter[str] = Counter()
    with ExitStack() as stack:
        try:
            raw: IO[bytes] = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            if not raw.seekable():
                shutil.copyfileobj(raw, raw := stack.enter_context(tempfile.TemporaryFile()))
            for number, batch in _batches(raw, lambda cause: say(f"warning: {path}: {cause}")):
                parse_events(batch, number)
        except UnreadableError as error:
            raise RecipeError(f"{path}, {error}") from None
        except (OSError, EOFError, zlib.error, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise RecipeError(f"cannot read {path}: {cause}; give a file of JSON lines") from None
        try:
            for _, batch in _batches(raw, lambda cause: None):
                _post(collector, batch, counts)
        except RecipeError as error:
            again = f"; {counts['events']} events went, and sending the file again counts none twice" * bool(counts)
            raise RecipeError(f"{error}{again}") from None
    if counts["ahead"]:
        say(f"warning: {counts['ahead']} events are dated in the future; check the decoder's clock")
    return counts
