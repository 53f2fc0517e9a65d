"""The clock by which reports are put in order. Unlike the time of day, it never goes back."""

import threading
import time

from recipe_collector.store.engines import Engine
from recipe_collector.store.tables import table


class ArrivalClock:
    """In microseconds. It keeps up with the fastest collector that has used the store."""

    def __init__(self, engine: Engine) -> None:
        self._lock, self._offset = threading.Lock(), round((time.time() - time.monotonic()) * 1e6)
        for name in ("reports", "agents"):
            for row in engine.query(f"SELECT max(arrived) AS last FROM {table(engine, name)}"):
                self.keep_up_with(int(row["last"]))

    def now(self) -> int:
        return round(time.monotonic() * 1e6) + self._offset

    def keep_up_with(self, arrival: int) -> None:
        with self._lock:
            self._offset += max(arrival - self.now(), 0)
