"""A running collector: its store, with what writes to it and keeps it."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Self

from recipe_collector import limits
from recipe_collector.chores import Chore
from recipe_collector.errors import StoreError
from recipe_collector.incidents.keeper import Keeper
from recipe_collector.incidents.writers import BEAT_SECONDS
from recipe_collector.network.snapshot import Network
from recipe_collector.pairing.stage import Pairing
from recipe_collector.questions.asking import Questions
from recipe_collector.questions.rows import DecoderRow
from recipe_collector.questions.senders import list_decoders
from recipe_collector.questions.totals import NetworkTotals
from recipe_collector.store.callers import Callers
from recipe_collector.store.engines import Engine
from recipe_collector.store.gathering import Gatherer
from recipe_collector.store.retention import Retention
from recipe_collector.store.schema import migrate
from recipe_collector.store.writing import Writer

_PAIRING_SECONDS, _INCIDENTS_SECONDS, _TOTALS_SECONDS = 0.2, 0.05, 1
_CALLS_SECONDS, _SIZE_SECONDS, _RETENTION_SECONDS = 5, 10, 3600


class Collector:
    def __init__(self, engine: Engine, retention_days: int, most_bytes: int | None, say: Callable[[str], None]) -> None:
        migrate(engine)
        self.engine, self.callers, self.writer = engine, Callers(engine), Writer(engine)
        self.gatherer = Gatherer(self.writer, self.callers)
        self.pairing = Pairing(engine, self.writer, retention_days, self.pause)
        self.keeper = Keeper(engine, self.pairing, self.writer.has_news)
        self.retention = Retention(
            engine, retention_days, most_bytes, self.writer.forget_paths, say, self.pairing.oldest_needed
        )
        self.questions, self.totals = Questions(engine, self.pause), NetworkTotals(engine)
        self.counts: Counter[str] = Counter()
        self._saving_calls = Chore("calls", self.callers.save, _CALLS_SECONDS, say)
        self.chores = (
            self._saving_calls,
            Chore("retention", self.retention.drop_old_days, _RETENTION_SECONDS, say),
            Chore("size", self.retention.keep_to_size, _SIZE_SECONDS, say),
            Chore("pairing", self.pairing.work, _PAIRING_SECONDS, say),
            Chore("incidents", self.keeper.work, _INCIDENTS_SECONDS, say),
            Chore("presence", self._show_presence, BEAT_SECONDS, say),
            Chore("totals", self.totals.warm, _TOTALS_SECONDS, say),
        )
        self._retention_days, self._running, self._say = retention_days, ExitStack(), say
        self._clock_base = time.time() - time.monotonic()

    def __enter__(self) -> Self:
        self._running.callback(self._saving_calls.do)
        self._running.callback(self._leave)
        for part in (*self.chores, self.gatherer):
            self._running.enter_context(part)
        return self

    def __exit__(self, *error: object) -> None:
        self._running.close()

    def _leave(self) -> None:
        with suppress(StoreError):  # The others then notice by themselves.
            self.keeper.leave()

    def _show_presence(self) -> None:
        before, self._clock_base = self._clock_base, time.time() - time.monotonic()
        if (step := before - self._clock_base) > limits.AHEAD_SECONDS:
            self._say(
                f"warning: the clock has been set back by {step:.0f} seconds. What came before is dated that much too "
                "late, and shows only once its time has come"
            )
        self.keeper.beat()

    def pause(self) -> float:
        return self.callers.pause

    @property
    def network(self) -> Network:
        return self.pairing.network

    def warnings(self) -> list[str]:
        """What any answer from the agents' reports cannot know."""
        found = list(self.network.warnings())
        if (behind := self.keeper.progress.seconds_behind) > limits.BEHIND_SECONDS:
            found.insert(
                0,
                f"the collector is {behind:.0f} seconds behind with the agents' reports, so newer faults do not show; "
                "check its log, and the load on its store",
            )
        return found

    def decoders(self) -> list[DecoderRow]:
        if self.callers.has_newcomer:  # Or a decoder that was just started would seem not to have called.
            self._saving_calls.do()
        return list_decoders(self.engine, self.callers, self._retention_days)
