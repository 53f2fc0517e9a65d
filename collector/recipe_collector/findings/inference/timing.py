"""When a fault began and ended, and when its rate last changed. Each cut in time must earn its keep."""

import math

import numpy as np

from recipe_collector.findings.inference.counts import Counts, Floats, Paths, Totals
from recipe_collector.findings.inference.model import Background, log_likelihood

_CUT_ODDS = 3  # A cut must make the counts e^3 = 20 times likelier, beside the choice of its moment.


class Timeline:
    """For the counts on one place's paths. Its steps are the moments at which an interval ends."""

    def __init__(self, network: Paths, own: Counts, others: Floats, background: Background, rates: Floats) -> None:
        """`others` is what other faults take from each path."""
        self.ends, step = np.unique(own.end, return_inverse=True)
        rows = Totals(network.lengths[own.path] + 1, own.flows, own.sent, own.lost, own.lossy_flows)
        each = log_likelihood(rows, background, others[own.path, None] + np.concatenate([[0], rates]))
        gains = np.zeros((len(self.ends) + 1, len(rates)))
        np.add.at(gains, step + 1, each[:, 1:] - each[:, :1])
        self._before = gains.cumsum(axis=0)  # By step and rate: what a fault in all earlier steps would explain.
        self._cost = math.log(len(self.ends)) + _CUT_ODDS

    def _strongest_stretch(self) -> tuple[int, int]:
        opening, closing = self._before[:-1] + self._cost, self._before[1:] - self._cost
        opening[0], closing[-1] = self._before[0], self._before[-1]
        last, rate = np.unravel_index((closing - np.minimum.accumulate(opening)).argmax(), closing.shape)
        return int(opening[: last + 1, rate].argmin()), int(last) + 1

    def _start_before(self, step: int) -> int:
        """The first step of a fault that is known to hold from `step` on. Its rate may have been another."""
        while step:
            gains = (self._before[step] - self._before[:step]).max(axis=1)
            gains[0] += self._cost  # A start before all counts needs no cut.
            first = int(gains.argmax())
            if gains[first] - self._cost * (first == 0) <= self._cost:
                break
            step = first
        return step

    def _end_after(self, step: int) -> int:
        while step < len(self.ends):
            gains = (self._before[step + 1 :] - self._before[step]).max(axis=1)
            gains[-1] += self._cost
            more = int(gains.argmax()) + 1
            if gains[more - 1] - self._cost * (more == len(gains)) <= self._cost:
                break
            step += more
        return step

    def period(self) -> tuple[int, int]:
        """Its first step, and the one after its last."""
        first, end = self._strongest_stretch()
        return self._start_before(first), self._end_after(end)

    def shows_fault(self, first: int, end: int) -> bool:
        return bool((self._before[end] - self._before[first]).max() > self._cost)

    def last_change(self, first: int, end: int) -> int:
        """The first step of the last stretch with one rate."""
        while end - first > 1:
            cuts = self._before[first + 1 : end]
            both = (cuts - self._before[first]).max(axis=1) + (self._before[end] - cuts).max(axis=1)
            if both.max() - (self._before[end] - self._before[first]).max() <= self._cost:
                break
            first += 1 + int(both.argmax())
        return first
