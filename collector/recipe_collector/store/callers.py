"""The senders that have a name: when each last called, and how its clock stands."""

import threading
import time
from dataclasses import dataclass, field
from enum import IntEnum, auto
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from recipe_collector import limits
from recipe_collector.intake.clocks import ClockGuess
from recipe_collector.intake.lines import Batch
from recipe_collector.store.engines import Engine
from recipe_collector.store.native import encode_block
from recipe_collector.store.schema import table

_MOST_DECODERS = limits.ROWS
_FORGET_SECONDS = 3600
# A sender that has called within that time counts for the pause, even with no events: one fault can wake them all.
_BUSY_SECONDS = 40
_LEAST_PAUSE, _LONGEST_PAUSE = 0.5, 30


class Clock(IntEnum):
    """How an offset is known. The store holds these numbers."""

    UNKNOWN = 0
    GUESSED = auto()
    MEASURED = auto()


class Call(NamedTuple):
    """What a batch's headers say."""

    name: str
    dropped: int
    offset: float | None
    correction: int | None
    time: float  # Of its arrival, by our clock.
    agent: str = ""  # The name of an agent, which is no decoder.
    untraced: str = ""  # As its header has it, or empty if it does not say.


@dataclass
class _Caller:
    call: Call
    guess: ClockGuess = field(default_factory=ClockGuess)

    def row(self) -> tuple[int, int, int, int, Clock]:
        offset, clock = self.call.offset, Clock.MEASURED
        if offset is None:
            offset, clock = self.guess.offset or 0, Clock.UNKNOWN if self.guess.offset is None else Clock.GUESSED
        return round(self.call.time * 1e6), self.call.dropped, round(offset * 1e3), self.guess.correction, clock


class Callers:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._table = engine, table(engine, "decoders")
        self._callers: dict[str, _Caller] = {}
        self._unsaved: set[str] = set()
        self._busy: dict[str, float] = {}  # By name, when it last called. The latest come last.
        self._lock, self._saving = threading.Lock(), threading.Lock()
        self.has_new_correction = self.has_newcomer = False
        last = f"SELECT name, argMax(correction, seen) AS last FROM {self._table} GROUP BY name HAVING last != 0"
        self._corrections = {row["name"]: int(row["last"]) for row in engine.query(last)}

    def _note_busy(self, name: str) -> None:
        self._busy.pop(name, None)
        self._busy[name] = time.monotonic()

    def note(self, call: Call) -> None:
        with self._lock:
            if call.agent and len(self._busy) < _MOST_DECODERS:
                self._note_busy(f"agent\n{call.agent}")
            if call.name in self._callers:
                self._callers[call.name].call = call
            elif call.name and len(self._callers) < _MOST_DECODERS:
                correction = self._corrections.pop(call.name, 0)
                self._callers[call.name] = _Caller(call, ClockGuess(correction, correction or None))
                self.has_newcomer = True
            else:
                return
            self._unsaved.add(call.name)
            self._note_busy(call.name)

    @property
    def busy(self) -> int:
        with self._lock:
            while self._busy and self._busy[name := next(iter(self._busy))] < time.monotonic() - _BUSY_SECONDS:
                del self._busy[name]
            return len(self._busy)

    @property
    def pause(self) -> float:
        """For each sender, between two batches."""
        return min(max(self.busy / limits.BATCHES_A_SECOND, _LEAST_PAUSE), _LONGEST_PAUSE)

    def set_clock(self, call: Call, batch: Batch) -> None:
        if call.correction is not None:
            batch.correction = call.correction
            return
        batch.unchecked_at = round(call.time * 1e6)
        if caller := self._callers.get(call.name):
            before = caller.guess.correction
            caller.guess.note(batch, call.time)
            batch.correction = caller.guess.correction
            batch.decoder = int.from_bytes(blake2b(call.name.encode(), digest_size=8).digest())
            with self._lock:
                self._unsaved.add(call.name)
                self.has_new_correction |= batch.correction != before

    def save(self) -> None:
        """Many at a time, since each insert is a folder."""
        with self._saving:
            with self._lock:
                rows = {name: self._callers[name].row() for name in self._unsaved}
                had_correction, had_newcomer = self.has_new_correction, self.has_newcomer
                self._unsaved, self.has_new_correction, self.has_newcomer = set(), False, False
            try:
                self._insert(rows)
            except BaseException:
                with self._lock:
                    self._unsaved |= rows.keys()
                    self.has_new_correction |= had_correction
                    self.has_newcomer |= had_newcomer
                raise
            self._forget_the_silent()

    def _insert(self, rows: dict[str, tuple[int, int, int, int, Clock]]) -> None:
        if rows:
            types = {"seen": "u8", "dropped": "u8", "offset_ms": "i8", "correction": "i8", "clock": "u1"}
            records = np.array(list(rows.values()), list(types.items()))
            columns = {"name": [name.encode() for name in rows]} | {name: records[name] for name in types}
            columns["untraced"] = [self._callers[name].call.untraced.encode() for name in rows]
            self._engine.insert(self._table, encode_block(columns, len(rows)))

    def _forget_the_silent(self) -> None:
        oldest = time.time() - _FORGET_SECONDS
        with self._lock:
            for name in [name for name, one in self._callers.items() if one.call.time < oldest]:
                if name not in self._unsaved and (correction := self._callers.pop(name).guess.correction):
                    self._corrections[name] = correction
