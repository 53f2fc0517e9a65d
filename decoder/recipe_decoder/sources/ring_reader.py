"""The reports of one sink or egress switch."""

from collections.abc import Sequence

from recipe_codes.arrays import Records
from recipe_decoder.sources.unseen import UnseenPackets
from recipe_ebpf import wire
from recipe_ebpf.installed import Installed, Survey
from recipe_ebpf.kernel.interfaces import Interface
from recipe_ebpf.kernel.ring import Ring


class RingReader:
    """One ring, and the interfaces whose programs write to it."""

    def __init__(self, load: Installed, interfaces: Sequence[Interface], unseen: UnseenPackets | None = None) -> None:
        self.load, self.interfaces = load, interfaces
        self.ring = Ring(load.maps["reports"], wire.OBSERVATION)
        self.sampled = load.maps["sampled"]
        self.unseen = unseen
        if load.is_switch:  # It may hold what was meant for an earlier decoder.
            self.ring.read(self.ring.capacity)
            for key in self.sampled.keys():  # noqa: SIM118
                self.sampled.delete(key)
        self.at_start = load.counters()

    def read(self, most: int, now_ns: int) -> tuple[list[Records], bool]:
        """The records, and whether the ring is empty."""
        records = self.ring.read(most)
        return self.unseen.sort_out(records, now_ns) if self.unseen else [records], len(records) < most

    def still_served(self, survey: Survey) -> list[Interface]:
        """Its interfaces, as they are now, whose programs still write to its ring with its code."""
        indexes = {port.index for port in self.interfaces}
        return [
            port
            for port, at in survey.serving.items()
            if port.index in indexes
            and "reports" in at.owner.maps
            and at.owner.maps["reports"].id == self.load.maps["reports"].id
            and at.owner.description["fingerprint"] == self.load.description["fingerprint"]
        ]
