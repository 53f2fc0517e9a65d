"""The network as its agents tell it: the switches, their links, and what is amiss with them."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from ipaddress import ip_interface
from itertools import combinations
from typing import Any, NamedTuple

from recipe_collector import limits
from recipe_collector.pairing.agents import Agent
from recipe_collector.pairing.stage import Pairing
from recipe_collector.questions.answers import Row, time_text
from recipe_common.console import spell
from recipe_common.prefixes import Prefix
from recipe_events.clock import TOLERANCE_SECONDS
from recipe_topology.model import MAX_LINKS, MAX_NAME, Node, Topology, make_topology

_MOST_ON_A_SUBNET = 32  # With more it is a LAN, whose members are linked only as they are seen to talk.
_REST_FOR_EACH_SECOND = 20  # A large network's graph takes a second to work out, and changes all the time.
_SHOWN = 5


class Wiring(NamedTuple):
    names: dict[int, str]  # By ID, and each different.
    neighbours: dict[int, set[int]]
    topology: Topology | None


def _subnets(agents: list[Agent]) -> dict[Prefix, list[tuple[int, object]]]:
    """Each with the switches on it and their addresses."""
    found: dict[Prefix, list[tuple[int, object]]] = defaultdict(list)
    for agent in agents:
        for text in (text for port in agent.about.ports for text in port.addresses):
            with suppress(ValueError):
                address = ip_interface(text.replace("%", "?"))
                found[address.network].append((agent.about.id, address.ip))
    return found


def _unique_names(agents: list[Agent]) -> dict[int, str]:
    by_name = defaultdict(set)
    for switch, name in {agent.about.id: agent.about.name for agent in agents}.items():
        by_name[name].add(switch)
    return {
        switch: name if len(ids) == 1 else f"{name[: MAX_NAME - 30]} (ID {switch})"
        for name, ids in by_name.items()
        for switch in ids
    }


def _names_of(agents: list[Agent]) -> str:
    return spell(sorted(agent.about.name for agent in agents), _SHOWN)


def _port_row(port: Any) -> Row:
    return {"port": port.name, "addresses": port.addresses, "uncounted": port.blind or None}


class Network:
    def __init__(self, pairing: Pairing, pause: Callable[[], float]) -> None:
        self.pairing, self._agents, self._pause = pairing, pairing.agents, pause
        self._wiring: tuple[int, float, Wiring] = (
            0,
            0,
            Wiring({}, {}, None),
        )  # With its edition, and until when it does.

    def agents(self, state: str | None = None) -> list[Agent]:
        pause, known_until = self._pause(), self._agents.known_until
        return [agent for agent in self._agents.all() if state in (None, agent.state(pause, known_until))]

    def seconds_behind(self) -> float:
        return max(time.time() - self._agents.known_until, 0)

    def _work_out(self) -> Wiring:
        agents, links = sorted(self._agents.all(), key=lambda agent: agent.seen), set[tuple[int, int]]()
        for agent in agents:
            macs = [other for _, other in agent.peers] + [mac for port in agent.about.ports for mac in port.neighbours]
            links |= {(agent.about.id, other.about.id) for other in map(self._agents.owners.get, macs) if other}
        prefixes = defaultdict(list)
        for subnet, members in _subnets(agents).items():
            ids = {switch for switch, _ in members}
            if len(ids) == 1:
                prefixes[ids.pop()].append(subnet)
            elif len(ids) <= _MOST_ON_A_SUBNET and len({address for _, address in members}) == len(set(members)):
                links |= set(combinations(ids, 2))  # With one address twice, it would be a private subnet of each.
        names, neighbours = _unique_names(agents), defaultdict(set)
        pairs = sorted({(min(link), max(link)) for link in links if link[0] != link[1] and set(link) <= names.keys()})
        for one, other in pairs:
            neighbours[one].add(other)
            neighbours[other].add(one)
        ranked = sorted(names, key=names.__getitem__)
        nodes = [Node(names[switch], id=switch, prefixes=tuple(prefixes[switch])) for switch in ranked]
        named = [(names[one], names[other]) for one, other in pairs[:MAX_LINKS]]
        return Wiring(names, dict(neighbours), make_topology("the agents' topology", nodes, named) if nodes else None)

    def wiring(self) -> Wiring:
        edition, fresh_until, wiring = self._wiring
        if edition != self._agents.edition and (start := time.monotonic()) >= fresh_until:
            edition, wiring = self._agents.edition, self._work_out()
            self._wiring = edition, start + _REST_FOR_EACH_SECOND * (time.monotonic() - start), wiring
        return wiring

    def sharing_an_id(self) -> dict[int, list[Agent]]:
        by_id = defaultdict(list)
        for agent in self.agents("reporting"):
            by_id[agent.about.id].append(agent)
        return {switch: agents for switch, agents in by_id.items() if len(agents) > 1}

    def by_code(self) -> list[tuple[str, list[Agent]]]:
        """The commonest first."""
        found = defaultdict(list)
        for agent in self.agents("reporting"):
            found[agent.about.code].append(agent)
        return sorted(found.items(), key=lambda item: (-len(item[1]), item[0]))

    def warnings(self) -> Iterator[str]:
        if (behind := self.seconds_behind()) > limits.BEHIND_SECONDS:
            yield (
                f"the collector is {behind:.0f} seconds behind with the agents' reports, so newer faults do not show; "
                "check its log, and the load on its store"
            )
        if silent := self.agents("silent"):
            yield f"the agents of {_names_of(silent)} are silent, so their links and drops are not watched"
        for switch, agents in list(self.sharing_an_id().items())[:_SHOWN]:
            yield f"the switches {_names_of(agents)} share the ID {switch}, which mixes up their paths; change one"
        if len(codes := self.by_code()) > 1:
            odd = [agent for _, agents in codes[1:] for agent in agents]
            yield f"the code of {_names_of(odd)} is not the others', so paths there cannot be read"
        for what, most in (("agents", limits.AGENTS), ("links", limits.LINKS)):
            if self._agents.ignored[what]:
                yield f"a store takes {most} {what}, and the others are not watched; split the network"

    def listing(self, with_ports: bool = True) -> list[Row]:
        """The silent ones first."""
        shared, codes, pause = self.sharing_an_id(), self.by_code(), self._pause()
        rows = [
            {
                "agent": (about := agent.about).name,
                "switch": about.id,
                "state": agent.state(pause, self._agents.known_until),
                "last": time_text(agent.seen),
                "code": about.code,
                "version": about.release,
                "clock_offset": about.clock_offset,
                "wrong_clock": None if about.clock_offset is None else abs(about.clock_offset) > TOLERANCE_SECONDS,
                "shares_id": agent in shared.get(about.id, ()),
                "other_code": bool(codes) and about.code != codes[0][0],
                "drops_unknown": about.drops_unknown or None,
            }
            | ({"ports": list(map(_port_row, about.ports))} if with_ports else {})
            for agent in self.agents()
        ]
        return sorted(rows, key=lambda row: (row["state"] != "silent", row["agent"]))
