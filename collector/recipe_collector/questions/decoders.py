"""The decoders that have called."""

import re
import time

from recipe_collector import limits
from recipe_collector.intake.columns import MICROSECONDS_IN_A_DAY
from recipe_collector.questions.answers import Row, time_text
from recipe_collector.store.engines import Engine
from recipe_collector.store.schema import table
from recipe_events.clock import TOLERANCE_SECONDS


def _by_reason(told: str) -> dict[str, int] | None:
    return {reason: int(count) for reason, count in re.findall(r"(\w+)=(\d+)", told)} if told else None


def _row(found: Row, now: float) -> Row:
    offset = int(found["ahead"]) / 1000 if int(found["how"]) else None
    return {
        "decoder": found["name"],
        "last": time_text(found["last"]),
        "silent": now - int(found["last"]) > limits.SILENT_SECONDS * 1e6,
        "dropped": int(found["lost"]),
        "clock_offset": offset,
        "wrong_clock": None if offset is None else abs(offset) > TOLERANCE_SECONDS,
        "untraced": _by_reason(found["unseen"]),
    }


def list_decoders(engine: Engine, forget_days: int) -> list[Row]:
    """The silent ones first, and then those with a wrong clock."""
    now = time.time() * 1e6
    rows = engine.query(
        "SELECT name, max(seen) AS last, argMax(dropped, seen) AS lost, argMax(offset_ms, seen) AS ahead, "
        f"argMax(clock, seen) AS how, argMax(untraced, seen) AS unseen FROM {table(engine, 'decoders')} GROUP BY name "
        f"HAVING last >= {max(round(now) - forget_days * MICROSECONDS_IN_A_DAY, 0):d} ORDER BY name LIMIT {limits.ROWS}"
    )
    return sorted((_row(row, now) for row in rows), key=lambda row: (not row["silent"], not row["wrong_clock"]))
