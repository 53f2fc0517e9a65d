"""The kinds of finding, and of the places that they name. The table, the metrics and the page go by these."""

from typing import NamedTuple


class FindingKind(NamedTuple):
    """The first two are its words for what the place does and did, where {loss} is a percentage."""

    doing: str
    did: str
    is_loss: bool  # Its `loss` is a share of packets that do not arrive.


FINDING_KINDS = {
    "loss": FindingKind("loses {loss}", "lost {loss}", is_loss=True),
}


class PlaceKind(NamedTuple):
    """`text` has the row's fields in braces, with names for IDs."""

    text: str
    is_in_network: bool


PLACE_KINDS = {
    "link": PlaceKind("link {link}", is_in_network=True),
    "switch": PlaceKind("switch {switch}", is_in_network=True),
    "hosts": PlaceKind("{hosts} behind {switch}", is_in_network=False),
    "host": PlaceKind("host {host}", is_in_network=False),
}
