"""Reading the ring buffer in bulk. All records have one size, so numpy can take thousands at once."""

import mmap

import numpy as np

from recipe_codes.arrays import Records
from recipe_ebpf.syscall import Map
from recipe_ebpf.wire import OBSERVATION

_SLOT = np.dtype([("length", "<u4"), ("page", "<u4"), ("observation", OBSERVATION)])


class Ring:
    def __init__(self, reports: Map) -> None:
        self._size = reports.shape.entries
        self.capacity = self._size // _SLOT.itemsize
        page = mmap.PAGESIZE
        self._consumer = np.frombuffer(mmap.mmap(reports.fd, page), np.uint64, 1)
        # The kernel maps the data twice over, so a read never has to wrap.
        shared = mmap.mmap(reports.fd, page + 2 * self._size, prot=mmap.PROT_READ, offset=page)
        self._producer = np.frombuffer(shared, np.uint64, 1)
        self._data = memoryview(shared)[page:]

    def read(self, most: int) -> Records:
        """The records that are complete, oldest first."""
        position = int(self._consumer[0])
        count = min((int(self._producer[0]) - position) // _SLOT.itemsize, most)
        slots = np.frombuffer(self._data, _SLOT, count, position % self._size)
        # A record that is still being written has a flag in its length.
        busy = np.flatnonzero(slots["length"] != OBSERVATION.itemsize)
        ready = slots[: busy[0]] if len(busy) else slots
        observations = ready.view(np.uint64).reshape(-1, _SLOT.itemsize // 8)[:, 1:].copy()
        self._consumer[0] = position + len(ready) * _SLOT.itemsize
        return observations.reshape(-1).view(OBSERVATION)

    def discard(self) -> None:
        self._consumer[0] = self._producer[0]
