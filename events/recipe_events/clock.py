"""How far a sender's clock is from the collector's.

Only the sender can tell a wrong clock from a slow network or a late spool. It labels each file of the spool with the
correction for the clock that stamped it. So a file that is sent twice, or after the clock was set, gets the same times.
"""

import re
import secrets
import threading
import time

TOLERANCE_SECONDS = 2  # A smaller error is left alone, and so is a smaller change in it.
_LEAST_STEP_SECONDS = 0.5
_READING_NS = 50_000_000


def _boot_time() -> float:
    """It moves only when the clock is set. A thread that is held up between two readings must not take that for it."""
    while True:
        before, now = time.clock_gettime_ns(time.CLOCK_BOOTTIME), time.time_ns()
        if time.clock_gettime_ns(time.CLOCK_BOOTTIME) - before < _READING_NS:
            return (now - before) / 1e9


class SenderClock:
    def __init__(self) -> None:
        self.offset: float | None = None  # In seconds ahead of the collector, once one has answered.
        self._correction, self._boot_time = 0, _boot_time()
        self._unmeasured: dict[str, float] = {}  # The boot time behind each label that was given before any answer.
        self._lock = threading.Lock()

    def _set(self, offset: float) -> None:
        self.offset = offset
        if abs(offset - self._correction) > TOLERANCE_SECONDS:
            self._correction = round(offset) if abs(offset) > TOLERANCE_SECONDS else 0

    def _follow_steps(self) -> None:
        if abs(step := _boot_time() - self._boot_time) > _LEAST_STEP_SECONDS:
            self._boot_time += step
            if self.offset is not None:
                self._set(self.offset + step)

    def measure(self, began: float, arrived: float, answered: float) -> None:
        """A call `began` by time.monotonic(), and has just ended. The others are by the collector's clock.

        Delays only widen the bounds, and the offset moves no further than they force it to.
        """
        with self._lock:
            self._follow_steps()
            now = time.time_ns() / 1e9
            least, most = now - (time.monotonic() - began) - arrived, now - answered
            self._set(min(max(self.offset or 0, least), most))

    def offset_now(self) -> float | None:
        with self._lock:
            self._follow_steps()
            return self.offset

    def label(self) -> str:
        """For events that are stamped now."""
        with self._lock:
            self._follow_steps()
            if self.offset is not None:
                return f"{self._correction:+d}"
            label = next(reversed(self._unmeasured), "")
            if self._unmeasured.get(label) != self._boot_time:
                self._unmeasured[label := f"u{secrets.token_hex(4)}"] = self._boot_time
            return label

    def correction_for(self, label: str) -> int | None:
        """None while it cannot be known. What an earlier run never measured is taken to be of the present clock."""
        if re.fullmatch("[+-][0-9]{1,12}", label):
            return int(label)
        with self._lock:
            self._follow_steps()
            if self.offset is None:
                return None
            if not (step := self._boot_time - self._unmeasured.get(label, self._boot_time)):
                return self._correction
            return round(self.offset - step) if abs(self.offset - step) > TOLERANCE_SECONDS else 0
