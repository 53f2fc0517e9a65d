"""Of the collectors that share a store, the one that has run longest writes the incidents. The others read them.

Each leaves a sign of life every second. Whether another still lives is told by our own stopwatch, so clocks may differ.
"""

import secrets
import time

import msgspec
import numpy as np
from msgspec import Struct

from recipe_collector.store.engines import Engine
from recipe_collector.store.native import decode_rows, encode_block
from recipe_collector.store.tables import table

BEAT_SECONDS, _DEAD_SECONDS = 1, 10
_GONE = 0  # As a turn.


class Progress(Struct, frozen=True):
    """How far the stored incidents go."""

    by_hand: int = -1  # The edition of what was sent by hand that they include, once all the past has been looked at.
    seconds_behind: float = 0  # With the agents' reports.
    backlog: int | None = None  # The first of the past windows that wait to be looked at.
    cut_windows: tuple[int, ...] = ()  # The latest that had too many faults.


class Writers:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._table, self._own = engine, table(engine, "writers"), secrets.randbits(63)
        self._turn = 1 + sum(turn for (turn,) in decode_rows(engine.native(f"SELECT max(turn) FROM {self._table}")))
        self._beat, self._beats = round(time.time() * 1e6), 0
        self._heard: dict[int, tuple[int, float]] = {}  # Each one's last beat, and when we first saw it.
        self._first_until = 0.0
        self.theirs: tuple[Progress, float] | None = None  # The first one's, and when we heard it.

    @property
    def is_first(self) -> bool:
        return time.monotonic() < self._first_until

    def _say(self, turn: int, progress: Progress) -> None:
        self._beat = max(self._beat + 1, round(time.time() * 1e6))
        numbers = {"writer": self._own, "beat": self._beat, "turn": turn}
        columns = {name: np.array([number], np.uint64) for name, number in numbers.items()}
        more = {"received": np.array([time.time() // 86_400], np.uint16), "progress": [msgspec.json.encode(progress)]}
        self._engine.insert(self._table, encode_block(columns | more, 1))

    def beat(self, progress: Progress) -> None:
        start = time.monotonic()
        self._say(self._turn, progress)
        select = (
            f"SELECT turn, writer, beat, progress FROM {self._table} FINAL WHERE turn != {_GONE} ORDER BY turn, writer"
        )
        living = []
        for _, writer, beat, told in decode_rows(self._engine.native(select)):
            if writer not in self._heard:  # If its clock is merely wrong, its next beat shows that.
                self._heard[writer] = beat, start - max(time.time() - beat / 1e6, 0)
            elif beat != self._heard[writer][0]:
                self._heard[writer] = beat, start
            if writer == self._own or start - self._heard[writer][1] < _DEAD_SECONDS:
                living.append((writer, told))
        self._beats += 1
        is_first = bool(living) and living[0][0] == self._own and (self._beats > 2 or len(self._heard) == 1)
        self._first_until = start + _DEAD_SECONDS if is_first else 0
        if living and living[0][0] != self._own:
            self.theirs = msgspec.json.decode(living[0][1], type=Progress), self._heard[living[0][0]][1]

    def leave(self) -> None:
        self._first_until = 0
        self._say(_GONE, Progress())
