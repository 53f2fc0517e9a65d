"""Whoever has sent a file by hand expects its incidents in the next answer. Live senders make no question wait."""

import asyncio
import time

from recipe_collector.collector import Collector
from recipe_collector.web.turns import Shared

_GLANCE_SECONDS = 0.01


class Settling:
    def __init__(self, collector: Collector) -> None:
        self._keeper, self._latest = collector.keeper, Shared(collector.keeper.sent_by_hand)
        self._first_asked = -1, 0.0  # For which edition, and when. A long backlog is only waited for once.

    async def wait(self, seconds: float) -> bool:
        """Returns whether the incidents have all that was sent by hand until now."""
        try:
            async with asyncio.timeout(seconds):
                if self._latest.is_running:  # It may have begun before the last batch was stored.
                    await asyncio.shield(self._latest.start())
                wanted = await asyncio.shield(self._latest.start())
        except TimeoutError:
            return False
        if wanted != self._first_asked[0]:
            self._first_asked = wanted, time.monotonic()
        deadline = self._first_asked[1] + seconds
        while self._keeper.progress.by_hand < wanted and time.monotonic() < deadline:
            await asyncio.sleep(_GLANCE_SECONDS)
        return self._keeper.progress.by_hand >= wanted
