"""How the engine holds the fields of an event."""

from collections.abc import Sequence
from typing import NamedTuple

from recipe_decoder.engine.flow_keys import CARRIER_NAMES, PROTOCOL_NAMES
from recipe_ebpf.records import FLOW
from recipe_events.fields import Field, Form
from recipe_events.flows import EVENTS, FLOW_FIELDS

# The engine holds these by the numbers that packets give.
_OWN_CHOICES = {
    "proto": [PROTOCOL_NAMES.get(number, "") for number in range(max(PROTOCOL_NAMES) + 1)],
    "carrier": CARRIER_NAMES,
}


class Column(NamedTuple):
    form: Form
    events: Sequence[str]  # Those that have it.
    choices: Sequence[str | None]
    key_bytes: slice | None  # Its place in the flow's key, if it is part of that.


def _column(one: Field) -> Column:
    key_bytes = FLOW.span(one.name) if one.name in FLOW.members else None
    return Column(one.form, one.events or EVENTS, _OWN_CHOICES.get(one.name, one.choices), key_bytes)


COLUMNS = {
    name: _column(one) for name, one in FLOW_FIELDS.items() if one.form <= Form.OPTIONAL_CHOICE and not one.is_of_tunnel
}
