"""The services that a switch has begun to pass since its last report. history.h is the other side."""

import numpy as np

from recipe_ebpf import records
from recipe_ebpf.installed import Installed
from recipe_ebpf.wire import numpy_type
from recipe_events.reports import flow_of, service_of

_NEWS = numpy_type(records.NEWS)


class Passing:
    def __init__(self, switch: Installed) -> None:
        self._news, self._told_until = switch.maps["news"], 0

    def take(self, period: int) -> list[int]:
        """`period` is the one that has just begun."""
        news = np.frombuffer(self._news.get(bytes(4)) or b"", _NEWS)
        is_fresh = (news["tag"] != 0) & (news["period"] >= self._told_until) & (news["period"] < period)
        self._told_until = period
        return [service_of(**flow_of(flow.tobytes())) for flow in news["flow"][is_fresh]]
