"""The kinds of finding, and of the places that they name. The table, the metrics and the page go by these."""

from typing import NamedTuple


class FindingKind(NamedTuple):
    """The first two are its words for what the place does and did, and `check` says what to do about it.

    {loss} is a percentage, {delay} a time, {where} the place with its ports, and {times} how often it happened.
    """

    doing: str
    did: str
    is_loss: bool  # Its `loss` is a share of packets that do not arrive.
    check: str


FINDING_KINDS = {
    "loss": FindingKind(
        "loses {loss}", "lost {loss}", True, "Check the error counters, cables and transceivers of {where}."
    ),
    "black_hole": FindingKind(
        "loses every packet",
        "lost every packet",
        True,
        "Take it out of routing, and then check whatever lies between {where}.",
    ),
    "mtu": FindingKind(
        "loses large packets",
        "lost large packets",
        True,
        'Compare the MTUs at and beyond {where}, and check that "too big" messages reach the senders.',
    ),
    "queue": FindingKind(
        "drops {loss} from a full queue",
        "dropped {loss} from a full queue",
        True,
        "It has more traffic than it can take: check the load, and the queue of {where}, with `tc -s qdisc`.",
    ),
    "filter": FindingKind(
        "drops traffic that it used to pass, by a rule",
        "dropped traffic that it used to pass, by a rule",
        True,
        "Check the newest firewall and tc rules of {where} against the flows that it hurts.",
    ),
    "no_route": FindingKind(
        "has no route or neighbour for traffic that it used to pass",
        "had no route or neighbour for traffic that it used to pass",
        True,
        "Run `ip route get` for the hurt flows' destinations, and `ip neigh`, on {where}.",
    ),
    "loop": FindingKind(
        "is in a routing loop",
        "was in a routing loop",
        True,
        "Compare the routes to the hurt flows' destinations at {where}, and follow them from there.",
    ),
    "slow": FindingKind(
        "delays packets by {delay} more than it used to",
        "delayed packets by {delay} more than it used to",
        False,
        "Look for a deep queue, a lower speed or a detour between {where}.",
    ),
    "flapping": FindingKind(
        "keeps losing its flows and getting them back, {times} times so far",
        "lost its flows and got them back {times} times",
        False,
        "Check the logs of the routing daemons, and the carrier, of {where}.",
    ),
}


PLACE_TEXTS = {
    "link": "link {}",
    "switch": "switch {}",
    "senders": "senders behind {}",
    "receivers": "receivers behind {}",
    "host": "host {}",
}
