"""Work in threads for those who ask. Each kind has its own, so that none can starve another."""

import asyncio
import itertools
from collections import Counter
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

from starlette.requests import Request

from recipe_collector import limits
from recipe_collector.errors import BusyError

Result = TypeVar("Result")


def address_of(request: Request) -> str:
    """Only for sharing fairly: a client can say what it likes here."""
    return request.headers.get("x-forwarded-for", "")[-50:] or (request.client.host if request.client else "")


class Turns:
    """A few at a time. No asker has all threads, and one who has had none lately goes first."""

    def __init__(self, threads: int) -> None:
        self._threads, self._pool = threads, ThreadPoolExecutor(threads)
        self._running: Counter[Hashable] = Counter()
        self._waiting: dict[Hashable, list[asyncio.Future[None]]] = {}
        self._last_turn: dict[Hashable, int] = {}
        self._numbers = itertools.count(1)

    def _hand_out(self) -> None:
        while self._running.total() < self._threads:
            ready = [
                asker for asker, turns in self._waiting.items() if turns and self._running[asker] < self._threads - 1
            ]
            if not ready:
                break
            asker = min(ready, key=lambda one: (self._running[one], self._last_turn.get(one, 0)))
            self._running[asker] += 1
            self._last_turn[asker] = next(self._numbers)
            self._waiting[asker].pop().set_result(None)  # Its latest: it may have given the others up.

    async def run(self, asker: Hashable, work: Callable[[], Result]) -> Result:
        loop = asyncio.get_running_loop()
        self._waiting.setdefault(asker, []).append(turn := loop.create_future())
        try:
            self._hand_out()
            if not turn.done() and not (await asyncio.wait([turn], timeout=limits.QUERY_SECONDS))[0]:
                raise BusyError("the collector is busy with other questions; ask again")
            return await loop.run_in_executor(self._pool, work)
        finally:
            if turn.done():
                self._running[asker] -= 1
            else:
                self._waiting[asker].remove(turn)
            if not self._running[asker] and not self._waiting[asker]:
                del self._running[asker], self._waiting[asker]
                self._last_turn.pop(asker, None)
            self._hand_out()


class Shared(Generic[Result]):
    """One run at a time, whose result goes to all who ask meanwhile."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work, self._pool = work, ThreadPoolExecutor(1)
        self._run: asyncio.Future[Result] | None = None

    @property
    def is_running(self) -> bool:
        return bool(self._run and not self._run.done())

    def start(self) -> "asyncio.Future[Result]":
        if not self._run or self._run.done():
            self._run = asyncio.get_running_loop().run_in_executor(self._pool, self._work)
            self._run.add_done_callback(asyncio.Future.exception)  # Nobody may be waiting by then.
        return self._run
