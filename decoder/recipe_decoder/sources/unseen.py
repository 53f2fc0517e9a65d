"""On a switch with egress ports: the packets whose flows were not seen to leave. fate.h reports them as they arrive."""

from collections.abc import Callable

import numpy as np

from recipe_codes.arrays import Records
from recipe_ebpf import wire
from recipe_ebpf.installed import Installed

# Long enough for a router to send a packet on, even if it must first ask for the neighbour's address.
HOLD_NS = 100_000_000


class UnseenPackets:
    """Holds each back, and then passes it on if the flow ended here, or counts it if its fate is unknown."""

    def __init__(self, switch: Installed, now_ns: int, may_be_redirected: Callable[[], bool]) -> None:
        """`may_be_redirected` tells whether another tool's tc program runs after the switch."""
        self._sent_on, self._sights = map(switch.maps.get, ("sent_on", "sights"))  # A release may lack them.
        self._held = np.zeros(0, wire.OBSERVATION)
        self._may_be_redirected = may_be_redirected
        self.count, self._counted = 0, np.zeros(0, np.uint64)
        self.count_lone_packets(now_ns)
        self.count = 0  # Those were before our time.

    def sort_out(self, records: Records, now_ns: int) -> list[Records]:
        """The records that are certain by now, of these and of earlier ones."""
        if (is_held := records["flags"] & wire.SEEN_MAY_END_HERE != 0).any():
            self._held = np.concatenate([self._held, records[is_held]], dtype=wire.OBSERVATION)
            records = records[~is_held]
        return [records, self._release(now_ns - HOLD_NS)] if len(self._held) else [records]

    def _release(self, before_ns: int) -> Records:
        is_due = self._held["time"] < before_ns
        due, self._held = self._held[is_due], self._held[~is_due]
        flows, which = np.unique(due["flow"], axis=0, return_inverse=True)
        never_left = np.array([not self._sent_on or self._sent_on.get(flow.tobytes()) is None for flow in flows], bool)
        due = due[never_left[which.reshape(-1)]]
        # Past an egress port there is no further switch, so the path is whole, whoever took the packet there.
        # With no such program, it is likelier that the router has dropped it.
        is_unknown, is_routed_out = (due["flags"] & flag != 0 for flag in (wire.SEEN_ROUTED_ON, wire.SEEN_ROUTED_OUT))
        if is_routed_out.any() and not self._may_be_redirected():
            is_unknown |= is_routed_out
        self.count += int(is_unknown.sum())
        return due[~is_unknown]

    def count_lone_packets(self, now_ns: int) -> None:
        """A flow's first packet is not reported. If no other follows, only the switch's table tells of it."""
        if not self._sights:
            return
        sights = np.frombuffer(self._sights.get(bytes(4)) or b"", wire.SIGHT)
        awaited = sights[sights["time_and_sighting"] & 3 == wire.FLOW_AWAITED]
        since_ns = awaited["time_and_sighting"].astype(np.int64) >> 2 << wire.SIGHT_SHIFT
        is_recent = (now_ns - since_ns) % (1 << 30 + wire.SIGHT_SHIFT) < HOLD_NS
        overdue = awaited[~is_recent].view(np.uint64)
        self.count += int(np.isin(overdue, self._counted, invert=True).sum())
        self._counted = overdue
