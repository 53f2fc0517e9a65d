"""A capture as a stream of observations, in constant memory."""

import gzip
import select
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from recipe_codes.arrays import Bytes, Records
from recipe_codes.code import Code
from recipe_common.errors import RecipeError
from recipe_common.files import FilePath
from recipe_decoder.engine.tunnel_numbers import TunnelTable
from recipe_decoder.sources import NO_SEGMENTS, Arrivals
from recipe_decoder.sources.capture import copies, frames, parsing, segments, tallies
from recipe_decoder.sources.capture.containers import DamageError, Pcap, Pcapng, recognise
from recipe_decoder.sources.capture.scope import keep_in_scope
from recipe_decoder.sources.capture.tunnels import watch_tunnels
from recipe_ebpf import wire

Warn = Callable[[str], None]

ENOUGH_SNAP_LENGTH, ENOUGH_FOR_TUNNELS = 160, 512
_CHUNK = 1 << 20
_BATCH = 16_384
_PAUSE_SECONDS = 0.5
_COOKED = {parsing.COOKED, parsing.COOKED_V2}


def _pauses(stream: Any) -> bool:
    try:
        return not select.select([stream], [], [], _PAUSE_SECONDS)[0]
    except (OSError, ValueError):  # It has no descriptor.
        return False


def _chunks(path: FilePath) -> Iterator[bytes]:
    """Each as soon as it is there, so that a pipe from tcpdump is decoded as it flows. A pause gives an empty one."""
    with ExitStack() as stack:
        try:
            stream: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            source = stream
            if stream.peek(1)[:1] == b"\x1f":
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            while chunk := stream.read1(_CHUNK):
                yield chunk
                if _pauses(source):
                    yield b""
        except EOFError:
            raise DamageError("its compression is cut off") from None
        except (gzip.BadGzipFile, zlib.error):
            raise DamageError("its compression is corrupt") from None
        except OSError as error:
            raise RecipeError(f"cannot read {path}: {error.strerror}; check the path") from None


def _reading(code: Code, tunnels: TunnelTable) -> frames.Reading:
    flows = np.zeros(segments.SLOTS, segments.FLOW_MEMORY)
    sample_below = wire.sample_threshold(code.scope)
    rules = np.uint64(code.salt), sample_below, code.wire, code.counts_hops, code.max_hops
    return frames.Reading(*rules, flows, np.zeros(1, np.int64), watch_tunnels(code.tunnels, tunnels))


class _Stream:
    """Records of one kind from frames, with each packet once."""

    def __init__(self, code: Code, tunnels: TunnelTable, record: np.dtype[Any], convert: Callable[..., int]) -> None:
        self._reading, self._convert, self.last_copies = _reading(code, tunnels), convert, copies.LastCopies(record)
        self._out, self._sightings = np.zeros(_BATCH, record), np.zeros(_BATCH, copies.SIGHTING)
        self.counts = np.zeros(parsing.OUTCOMES, np.int64)

    def take(self, data: Bytes, found: Records, has_copies: bool) -> Records:
        count = self._convert(self._reading, data, found, self._out, self._sightings, self.counts)
        return self.last_copies.add(self._out[:count], self._sightings[:count]) if has_copies else self._out[:count]


def read_arrivals(
    code: Code,
    path: FilePath,
    warn: Warn,
    untraced: Counter[str] | None = None,
    counts_traffic: bool = False,
    tunnels: TunnelTable | None = None,
) -> Iterator[Arrivals]:
    """Each is valid until the next is asked for. The packets that give no observation add to `untraced`."""
    untraced = Counter() if untraced is None else untraced
    for arrivals in _read_all(code, path, warn, untraced, counts_traffic, tunnels or TunnelTable()):
        in_scope = keep_in_scope(arrivals.observations, code.scope)
        untraced["out_of_scope"] += len(arrivals.observations) - len(in_scope)
        yield arrivals._replace(observations=in_scope)


def _read_all(
    code: Code, path: FilePath, warn: Warn, untraced: Counter[str], counts_traffic: bool, tunnels: TunnelTable
) -> Iterator[Arrivals]:
    found, observing = np.zeros(_BATCH, frames.FRAME), _Stream(code, tunnels, wire.OBSERVATION, frames.observe_frames)
    counting = _Stream(code, tunnels, wire.SEGMENT, tallies.count_frames) if counts_traffic else None
    container: Pcap | Pcapng | None = None
    counts, rest, until = observing.counts, b"", 0

    def held_back() -> Arrivals:
        segments = counting.last_copies.flush() if counting else NO_SEGMENTS
        return Arrivals(observing.last_copies.flush(), segments, until)

    try:
        for chunk in _chunks(path):
            if not chunk:
                yield held_back()
            rest += chunk
            if container is None and len(rest) >= 4 and not (container := recognise(rest[:4])):
                break
            data = np.frombuffer(rest, np.uint8)
            while container:
                used, count = container.scan(data, found)
                if not used:
                    break
                if count:
                    has_copies = container.interfaces > 1 or bool(container.link_types & _COOKED)
                    if not has_copies and observing.last_copies.complete_until(0):
                        yield held_back()
                    batch, until = (data, found[:count], has_copies), max(until, int(found["time"][count - 1]))
                    records, segments = observing.take(*batch), counting.take(*batch) if counting else NO_SEGMENTS
                    yield Arrivals(records, segments, observing.last_copies.complete_until(until))
                data = data[used:]
            rest = data.tobytes()
        if rest and container:
            raise DamageError("it is cut off")
    except DamageError as damage:
        if container:
            warn(f"{path}: {damage}, after {counts.sum()} packets; only those were read")
    yield held_back()
    if container is None:
        raise RecipeError(f"{path} is not a pcap or pcapng capture; make one with `tcpdump -w`")
    untraced.update(dict(zip(parsing.REASONS, counts[parsing.NOT_IP :].tolist(), strict=True)))
    _explain(
        path, container.link_types, counts.tolist(), ENOUGH_FOR_TUNNELS if code.tunnels else ENOUGH_SNAP_LENGTH, warn
    )


def _explain(path: FilePath, link_types: set[int], counts: list[int], snap_length: int, warn: Warn) -> None:
    """Say why packets went unused. If none could be used for such a cause, that is an error."""
    problems = []
    if foreign := link_types - set(parsing.LINK_TYPES):
        problems.append(f"link type {min(foreign)} is not supported; capture on an Ethernet interface or `any`")
    if counts[parsing.SNAPPED]:
        problems.append(
            f"the snap length is too short for the packet hash in {counts[parsing.SNAPPED]} packets; "
            f"capture with `-s {snap_length}` or more"
        )
    if problems and not counts[parsing.OBSERVED]:
        raise RecipeError(f"{path}: {problems[0]}")
    if not counts[parsing.OBSERVED]:
        problems.append("no packet carries a codeword; capture after the last switch, and check the code's scope")
    for problem in problems:
        warn(f"{path}: {problem}")


def compile_readers() -> None:
    """Run each compiled function once, on nothing."""
    nothing, found = np.frombuffer(b"", np.uint8), np.zeros(0, frames.FRAME)
    pcap = Pcap()
    pcap.scan(np.frombuffer(bytes.fromhex("d4c3b2a1").ljust(24, b"\0"), np.uint8), found)
    for container in (pcap, Pcapng()):
        container.scan(nothing, found)
    for record, convert in ((wire.OBSERVATION, frames.observe_frames), (wire.SEGMENT, tallies.count_frames)):
        _Stream(Code("rs", 1), TunnelTable(), record, convert).take(nothing, found, True)
