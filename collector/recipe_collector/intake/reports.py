"""The agents' reports. They are checked here, and wait whole in the store until they are paired."""

from datetime import datetime
from hashlib import blake2b
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from recipe_collector.intake.columns import address_bytes, microseconds
from recipe_collector.intake.models import model_of
from recipe_events.reports import LINK_END, REPORT_FIELDS, VERSION, Report

END = np.dtype(LINK_END)
decode_report = msgspec.json.Decoder(Report).decode  # For a line that has been checked.
_decode_within_limits = msgspec.json.Decoder(model_of("Report", REPORT_FIELDS.values())).decode


class Checked(NamedTuple):
    time: datetime
    clock_offset: float | None
    id: int
    agent: int
    line: bytes


def digest_of(*parts: object) -> int:
    """It is in the store, so it never changes."""
    return int.from_bytes(blake2b(repr(parts).encode(), digest_size=8).digest())


def agent_of(report: Report) -> int:
    return digest_of(report.name, report.id, report.router)


def ends_of(report: Report) -> NDArray[Any]:
    try:
        return np.frombuffer(msgspec.convert(report.links, bytes), END)  # From Base64.
    except (ValueError, msgspec.ValidationError):
        raise ValueError("its `links` cannot be read") from None


def check_report(line: bytes) -> Checked:
    report: Report = _decode_within_limits(line)  # It has the same fields.
    if report.version != VERSION:
        raise ValueError(f"it is a report of version {report.version}, and this collector reads {VERSION}")
    if not report.name or not report.name.isprintable() or report.id >= 2**64:
        raise ValueError("a report needs a printable name, and an ID below 2^64")
    ends_of(report)
    for flow in (flow for drops in report.drops for flow in drops.flows):
        address_bytes(flow.src), address_bytes(flow.dst)
    if any(service >= 2**64 for service in report.passed or ()):
        raise ValueError("its `passed` has a number that is out of range")
    identity = digest_of(report.name, report.run, report.number)
    return Checked(report.time, report.clock_offset, identity, agent_of(report), line)


def report_columns(reports: list[Checked], corrected: NDArray[np.uint64]) -> dict[str, Any]:
    """An agent's own offset is finer than the correction of its batch."""
    offsets = [report.clock_offset for report in reports]
    exact = microseconds([report.time for report in reports], np.array([offset or 0 for offset in offsets], float))
    return {
        "time": np.where(np.array([offset is None for offset in offsets], bool), corrected, exact),
        "id": np.array([report.id for report in reports], np.uint64),
        "agent": np.array([report.agent for report in reports], np.uint64),
        "line": [report.line for report in reports],
    }
