"""Keeping our programs in place, where other tools attach ahead of them or take them off."""

import time
from collections.abc import Callable, Hashable

from recipe_ebpf.installed import Attachment, Installed, Survey
from recipe_ebpf.kernel import tc

MOST_ROUNDS = 5
_PEACE_SECONDS = 600  # A place that has held so long is no longer contested.


def _move_to_front(at: Attachment) -> None:
    """The kernel cannot reorder a list, so the program is off for some milliseconds. Lock the namespace first."""
    assert at.filter
    tc.remove(at.filter, at.program)
    tc.add(at.program, at.interface, at.filter.side)


class Contests:
    """Another tool may insist on a place as we do. Then we give way, since each round disturbs the port."""

    def __init__(self) -> None:
        self._rounds: dict[Hashable, tuple[int, float]] = {}  # By place: how many, and when the last was.
        self.retaken = 0  # In all.

    def may_retake(self, place: Hashable) -> bool:
        """Counts a round if so. Once it has said no, it says no for good."""
        now = time.monotonic()
        self._rounds = {
            known: (rounds, last)
            for known, (rounds, last) in self._rounds.items()
            if rounds > MOST_ROUNDS or now - last < _PEACE_SECONDS
        }
        rounds = min(self._rounds.get(place, (0, now))[0] + 1, MOST_ROUNDS + 1)
        self._rounds[place] = rounds, now
        self.retaken += rounds <= MOST_ROUNDS
        return rounds <= MOST_ROUNDS


def place_of(at: Attachment) -> str:
    return at.interface.name if at.is_ingress else f"the way out of {at.interface.name}"


def keep_first(
    survey: Survey, load: Installed, contests: Contests, say: Callable[[str], None]
) -> dict[Attachment, str]:
    """Move the load's tc programs back in front. Returns those that stay behind, each with its rival's name."""
    behind = survey.overtaken(load)
    moved = {at: rival for at, rival in behind.items() if contests.may_retake((at.interface.index, at.is_ingress))}
    for at in moved:
        _move_to_front(at)
    if moved:
        behind = Survey().overtaken(load)
    for at, rival in moved.items():
        if place_of(at) not in map(place_of, behind):
            fact = f"{rival} went ahead of ours on {place_of(at)}, and may have hidden packets from it"
            say(f"warning: {fact}; ours is first again")
    return behind
