"""A running collector: its store, its names and its chores."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Self

from recipe_collector.blame.suspects import Suspects
from recipe_collector.intake.lines import parse_events
from recipe_collector.questions.answers import Row
from recipe_collector.questions.asking import Questions
from recipe_collector.questions.names import Names
from recipe_collector.store.engines import Engine
from recipe_collector.store.schema import migrate
from recipe_collector.store.writing import Writer
from recipe_common.errors import RecipeError
from recipe_topology.layout import settled_positions

_CALLS_SECONDS, _RETENTION_SECONDS = 5, 3600


def _drawing(names: Names) -> Row:
    """For the page, so IDs are text. Switches with only routers between them are linked."""
    if not (topology := names.topology):
        return {"switches": [], "links": []}
    places, switches = settled_positions(topology), {node.name: node for node in topology.switches if node.id}
    return {
        "switches": [
            {"id": str(node.id), "name": name, "position": places.get(name)} for name, node in switches.items()
        ],
        "links": [
            [str(node.id), str(switches[other].id)]
            for name, node in switches.items()
            for other in sorted(topology.next_switches[name])
            if other in switches and name < other
        ],
    }


class Collector:
    def __init__(self, engine: Engine, names: Names, retention_days: int, say: Callable[[str], None]) -> None:
        migrate(engine)
        self.engine, self.names, self.drawing = engine, names, _drawing(names)
        self.intake, self.questions = Writer(engine, retention_days), Questions(engine)
        self.suspects = Suspects(engine)
        self.counts: Counter[str] = Counter()
        self.refusals: Counter[int] = Counter()  # By HTTP status.
        self._retention_days, self._say = retention_days, say
        self._stopping = threading.Event()
        self._chores = threading.Thread(target=self._do_chores)

    def __enter__(self) -> Self:
        self._chores.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        self._chores.join()

    def take(self, lines: bytes) -> dict[str, int]:
        rows = parse_events(lines)
        self.intake.add(rows)
        counts = {"events": rows.events, "skipped": rows.skipped}
        self.counts.update(counts, batches=1)
        return counts

    def decoders(self) -> list[Row]:
        return self.questions.decoders(self._retention_days)

    def _do_chores(self) -> None:
        next_retention, last_trouble, is_last = 0.0, "", False
        while not is_last:
            try:
                if time.monotonic() >= next_retention:
                    self.intake.drop_old_days()
                    next_retention = time.monotonic() + _RETENTION_SECONDS
                is_last = self._stopping.wait(_CALLS_SECONDS)
                self.intake.save_calls()
                last_trouble = ""
            except (RecipeError, OSError) as error:
                if str(error) != last_trouble:
                    self._say(f"warning: {error}")
                last_trouble, is_last = str(error), self._stopping.wait(_CALLS_SECONDS)
