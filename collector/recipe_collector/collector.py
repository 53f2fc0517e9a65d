"""A running collector: its store, with what writes to it, asks it and keeps it."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

from recipe_collector.blame.suspects import Suspects
from recipe_collector.chores import Chore
from recipe_collector.pairing.stage import Pairing
from recipe_collector.questions.answers import Row
from recipe_collector.questions.asking import Questions
from recipe_collector.questions.decoders import list_decoders
from recipe_collector.questions.network import Network
from recipe_collector.questions.series import Series
from recipe_collector.store.callers import Callers
from recipe_collector.store.engines import Engine
from recipe_collector.store.gathering import Gatherer
from recipe_collector.store.retention import Retention
from recipe_collector.store.schema import migrate
from recipe_collector.store.writing import Writer

_PAIRING_SECONDS, _TOTALS_SECONDS, _CALLS_SECONDS, _SIZE_SECONDS, _RETENTION_SECONDS = 0.2, 1, 5, 10, 3600


class Collector:
    def __init__(self, engine: Engine, retention_days: int, most_bytes: int | None, say: Callable[[str], None]) -> None:
        migrate(engine)
        self.engine, self.callers, writer = engine, Callers(engine), Writer(engine)
        self.gatherer = Gatherer(writer, self.callers)
        self.retention = Retention(engine, retention_days, most_bytes, writer.forget_paths, say)
        self.questions = Questions(engine, lambda: self.callers.pause)
        self.pairing = Pairing(engine, writer.has_new_reports, retention_days)
        self.network = Network(self.pairing, lambda: self.callers.pause)
        self.suspects = Suspects(engine, lambda: self.callers.pause, self.network)
        self.series = Series(engine, self.network, self.questions)
        self.counts: Counter[str] = Counter()
        self._saving_calls = Chore("calls", self.callers.save, _CALLS_SECONDS, say)
        self.chores = (
            self._saving_calls,
            Chore("retention", self.retention.drop_old_days, _RETENTION_SECONDS, say),
            Chore("size", self.retention.keep_to_size, _SIZE_SECONDS, say),
            Chore("pairing", self.pairing.work, _PAIRING_SECONDS, say),
            Chore("totals", self.series.totals.warm, _TOTALS_SECONDS, say),
        )
        self._retention_days, self._running = retention_days, ExitStack()

    def __enter__(self) -> Self:
        self._running.callback(self._saving_calls.do)
        for part in (*self.chores, self.gatherer):
            self._running.enter_context(part)
        return self

    def __exit__(self, *error: object) -> None:
        self._running.close()

    def decoders(self) -> list[Row]:
        if self.callers.has_newcomer:  # Or a decoder that was just started would seem not to have called.
            self._saving_calls.do()
        return list_decoders(self.engine, self._retention_days)
