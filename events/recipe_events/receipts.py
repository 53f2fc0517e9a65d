"""Sending events to a collector. Only its own receipt shows that it has them: any web server can answer 200."""

import json
from collections.abc import Mapping

from recipe_common.errors import RecipeError
from recipe_common.web_client import Service

_PACKED_LINES = {"Content-Type": "application/x-ndjson", "Content-Encoding": "gzip"}


def post_events(collector: Service, packed: bytes, lines: int, headers: Mapping[str, str]) -> dict[str, int]:
    """`packed` holds that many lines, gzipped. Returns how many were stored as `events`, and how many `skipped`."""
    answer = collector.request("/api/v1/events", packed, _PACKED_LINES | dict(headers))
    try:
        receipt = json.loads(answer)
        counts = {name: receipt[name] for name in ("events", "skipped")}
        if all(type(count) is int for count in counts.values()) and sum(counts.values()) == lines:
            return counts
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise RecipeError(
        f"{collector.url} answered, but not with a collector's receipt; check the address, and any proxy on the way"
    )


def count_lines(text: bytes) -> int:
    """As a collector counts them."""
    return sum(1 for line in text.split(b"\n") if line.strip())
