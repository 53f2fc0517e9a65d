"""The events that tell a collector which flows still run. They go nowhere else.

A flow that lasts is reported as `running`, again every few minutes, and as `stopped`. In between, it runs for as long
as its decoder's `pulse` goes on. So an idle report costs little, and a dead decoder's flows do not run for ever.
"""

from dataclasses import dataclass
from typing import Any

from recipe_events.fields import Form, Path, as_json, described, fields_of
from recipe_events.flows import PROTOCOLS

PULSE_SECONDS, RENEWAL_SECONDS = 2, 300
QUIET_SECONDS = 10  # A flow without a packet for so long has stopped, until its next one.
_RUN = "A number that the decoder drew at its start."


@dataclass(slots=True, frozen=True)
class Presence:
    event: str = described(Form.CHOICE, "The type.", choices=("running", "stopped"), is_required=True)
    time_ns: int = described(Form.TIME, "The time of one of its packets.", json_name="time", is_required=True)
    src: str = described(Form.ADDRESS, "The flow's source.", is_required=True)
    dst: str = described(Form.ADDRESS, "Its destination.", is_required=True)
    proto: str = described(Form.CHOICE, "Its protocol.", numbers=PROTOCOLS, is_required=True)
    sport: int = described(Form.NUMBER, "Its source port.", most=0xFFFF, is_required=True)
    dport: int = described(Form.NUMBER, "Its destination port.", most=0xFFFF, is_required=True)
    path: Path = described(Form.PATH, "Its confirmed path, or one of several.", is_required=True)
    packets: int = described(Form.NUMBER, "Its codewords so far.")
    run: int = described(Form.NUMBER, _RUN, is_column=True)
    vni: int | None = described(Form.NUMBER, "That of its tunnel.", None, most=2**32 - 1)

    def as_dict(self) -> dict[str, Any]:
        return as_json(self, PRESENCE_FIELDS)


@dataclass(slots=True, frozen=True)
class Pulse:
    time_ns: int = described(Form.TIME, "Its `running` flows ran until then.", json_name="time", is_required=True)
    run: int = described(Form.NUMBER, _RUN, is_required=True)

    def as_dict(self) -> dict[str, Any]:
        return {"event": "pulse"} | as_json(self, PULSE_FIELDS)


PRESENCE_FIELDS, PULSE_FIELDS = fields_of(Presence), fields_of(Pulse)
