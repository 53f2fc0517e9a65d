"""What pairing keeps for each link, as arrays: a large network has a hundred thousand links in each interval.

Times are in microseconds. `time` is by the collector's clock, and `clock` by a switch's own, which is never set.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recipe_events.reports import LANDMARKS, LINK_END, SIZE_CLASSES

Records = NDArray[Any]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_OF_REPORT = [("time", "i8"), ("length", "i8"), ("clock", "i8"), ("knows_offset", "?")]
END = np.dtype([("link", "i8"), *_OF_REPORT, *LINK_END])
MARK = np.dtype([("digest", "u4"), ("clock", "i8"), ("total", "i8")])  # `clock` is 0 where there is none.
GOT_FIELDS = [*_OF_REPORT, ("epoch", "u4"), ("flags", "u1"), ("total", "i8"), ("own_total", "u4"), ("idle", "u4")]
DROP_REPORTS = 4  # A queue's drops are told at once, and are mostly found missing within so many reports.

LOSSES = np.dtype(
    [
        ("got", [*GOT_FIELDS, ("by_size", "u4", (SIZE_CLASSES,))]),  # The receiver's latest report.
        ("got_marks", MARK, (2 * LANDMARKS,)),
        ("sent_marks", MARK, (3 * LANDMARKS,)),  # More, as a slow link delivers them late.
        ("sent_epoch", "u4"),
        ("sent_total", "i8"),
        ("sent_own_total", "u4"),
        # The next are differences between the two totals. Only their changes mean anything.
        ("settled", "i8"),  # As far as losses have been told.
        ("level", "i8"),  # The latest that is trusted.
        ("latest", "i8", (2,)),  # At the last two landmarks.
        ("has_base", "?"),  # Whether `settled` is known.
        ("is_rough", "?"),  # It is only an upper bound.
        ("has_latest", "?"),
        ("cut", "i8"),  # The sender's total, as far as it has been judged.
        ("exact_until", "i8"),  # The same, but not by a mere bound.
        ("last_match", "i8"),  # Its total at the last landmark that both ends had.
        ("jitter", "f8"),  # How far reordering has lately moved the difference.
        ("doubtful", "i8"),  # Packets that were told lost, and may yet arrive.
        ("overdue", "i8"),  # Those of them with no landmark behind them, which may be waiting in a queue.
        ("credit", "i8"),  # The switches' own drops that have not been found missing yet.
        ("own_drops", "i8", (DROP_REPORTS,)),
        ("drops_until", "i8"),  # The sender's total by the last of them.
        ("lag", "i8"),  # The receiver's clock less the sender's, at the last landmark.
        ("has_lag", "?"),
    ]
)
DELAYS = np.dtype(
    [
        ("time", "i8"),  # Of the last measurement, or 0 if the clocks may have changed since.
        ("lag", "i8"),
        ("floor", "i8"),  # What `lag` would be if the link were not slow.
        ("growth", "i8"),  # Above that, by this direction alone.
        ("extra", "i8"),  # Above that, with the other direction's help.
        ("round_trip", "i8"),  # The usual one, or 0.
    ]
)
VERDICT = np.dtype(
    [
        ("judged", "i8"),  # The packets of which `lost` were lost. The last few wait for the next report.
        ("lost", "i8"),  # Below 0 if some that were told lost have arrived.
        ("before_loss", "i8"),  # Of `judged`.
        ("after_loss", "i8"),
        ("rises", "i8"),  # The periods in which any were lost.
        ("is_dark", "?"),  # Nothing arrives.
        ("too_big", "i8"),  # If only packets over this size are lost.
        ("sent_over", "i8"),  # Enough packets over this size were sent to test the link with them.
        ("lag", "i8"),  # One of the least of the latest, if `is_timed`.
        ("is_timed", "?"),
        ("is_new", "?"),  # Either end has begun to count anew.
    ]
)


def whole(records: Records) -> Records:
    """A view without fields. numpy copies records field by field, which takes many times as long."""
    return records.view(f"V{records.itemsize}")


def pick(records: Records, which: Ints | Flags) -> Records:
    return whole(records)[which].view(records.dtype)


def join(*parts: Records) -> Records:
    return np.concatenate(list(map(whole, parts))).view(parts[0].dtype)


def widened(given: Records) -> Records:
    """A report's ends as END, which has their fields last."""
    ends = np.zeros((len(given), END.itemsize), np.uint8)
    ends[:, -given.itemsize :] = given.view(np.uint8).reshape(len(given), -1)
    return ends.view(END).ravel()


def marks_of(ends: Records) -> Records:
    marks, exists = np.zeros((len(ends), LANDMARKS), MARK), (ends["ages"] > 0) & (ends["epoch"] != 0)[:, None]
    marks["digest"] = ends["digests"] * exists
    marks["clock"] = (ends["clock"][:, None] - ends["ages"]) * exists
    marks["total"] = ends["total"][:, None] - ends["later"]
    return marks


def packets_of(ends: Records) -> Ints:
    """In the interval."""
    return ends["by_size"].sum(axis=1, dtype=np.int64)
