"""Which sizes a link loses. The two ends' intervals differ a little, which does not matter for all or nothing."""

from typing import NamedTuple

import numpy as np

from recipe_collector.pairing.records import Ends, Flags, Ints
from recipe_events.reports import SIZE_STEP

LEAST_OF_A_SIZE, _PASSING_SHARE = 3, 0.75  # Sizes pass if that share arrives, and do not if as many are lost.
_DARK_SHARE = 0.005  # Nothing arrives if under that share does.


class Sizes(NamedTuple):
    too_big: Ints  # If only packets over this size are missing.
    sent_over: Ints  # Enough packets over this size were sent to test the link with them.
    is_dark: Flags


def compare(ends: Ends) -> Sizes:
    sent = ends.sent["by_size"].astype(float)
    got = ends.got["by_size"] * (ends.sent["length"] / np.maximum(ends.got["length"], 1))[:, None]
    sent_small, got_small = sent.cumsum(axis=1) - sent, got.cumsum(axis=1) - got  # Below each class.
    sent_large, got_large = sent.sum(1, keepdims=True) - sent_small, got.sum(1, keepdims=True) - got_small
    is_limit = (sent > 0) & (np.minimum(sent_small, sent_large) >= LEAST_OF_A_SIZE)
    is_limit &= (got_small >= _PASSING_SHARE * sent_small) & (got <= (1 - _PASSING_SHARE) * sent)
    is_limit &= got_large <= (1 - _PASSING_SHARE) * sent_large
    return Sizes(
        is_limit.argmax(axis=1) * SIZE_STEP,
        (sent_large[:, 1:] >= LEAST_OF_A_SIZE).sum(axis=1) * SIZE_STEP,
        (sent_large[:, 0] >= LEAST_OF_A_SIZE) & (got_large[:, 0] <= _DARK_SHARE * sent_large[:, 0]),
    )
