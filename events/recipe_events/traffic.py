"""The event that tells of one path in one interval."""

from dataclasses import dataclass
from typing import Any

from recipe_events.fields import Form, Names, Path, as_json, described, fields_of

MOST_HURT = 5
BLIND_SPOTS = {
    "no_tcp_data": "only TCP data shows loss",
    "single_packets": "each packet waited for an answer, so a lost one left no gap",
    "reordering": "without TCP timestamps, it cannot be told from this path's reordering",
    "overload": "the decoder fell behind",
}


def _count(meaning: str, **how: Any) -> Any:
    return described(Form.NUMBER, meaning, most=2**53, is_column=True, **how)  # Sums are taken in floating point.


@dataclass(slots=True, frozen=True)
class HurtFlow:
    src: str = described(Form.ADDRESS, "The flow's source.", is_required=True)
    dst: str = described(Form.ADDRESS, "Its destination.", is_required=True)
    sport: int = described(Form.NUMBER, "Its source port.", most=0xFFFF, is_required=True)
    dport: int = described(Form.NUMBER, "Its destination port.", most=0xFFFF, is_required=True)
    packets: int = _count("Those that arrived.", is_required=True)
    lost: int = _count("Those that were lost.", is_required=True)

    def as_dict(self) -> dict[str, Any]:
        return as_json(self, _HURT_FIELDS)


@dataclass(slots=True)
class Traffic:
    time_ns: int = described(Form.TIME, "The interval's end.", json_name="time", is_required=True)
    seconds: float = described(Form.FRACTION, "Its length.", most=10**7, is_required=True)
    path: Path = described(Form.PATH, "A confirmed path.", is_required=True)
    flows: int = _count("Those that took it.", is_required=True)
    packets: int = _count("Those that arrived by it. A merged one counts as its segments.", is_required=True)
    bytes: int = _count("Theirs, from the IP header on.")
    lost: int = _count("Packets that were seen to be lost.")
    lossy_flows: int = _count("The flows that lost any.")
    data_packets: int = _count("Those with TCP payload, whose loss would show.")
    sender: str = described(Form.ADDRESS, "The source of the busiest flow.")
    receiver: str = described(Form.ADDRESS, "Its destination.")
    hurt: tuple[HurtFlow, ...] = described(Form.RECORDS, "The five flows that lost most.", record=HurtFlow)
    names: Names | None = described(Form.NAMES, "With a topology: each switch's name, or null.", None)
    lost_unknown: str | None = described(
        Form.OPTIONAL_CHOICE, "Why `lost` may be too low, or is left out.", None, choices=(None, *BLIND_SPOTS)
    )

    def as_dict(self) -> dict[str, Any]:
        """A loss that could not be seen is left out."""
        found = {"event": "traffic"} | as_json(self, TRAFFIC_FIELDS)
        if self.lost_unknown and not self.lost:
            del found["lost"], found["lossy_flows"]
        if not self.hurt:
            del found["hurt"]
        return found


TRAFFIC_FIELDS, _HURT_FIELDS = fields_of(Traffic), fields_of(HurtFlow)
