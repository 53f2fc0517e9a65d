"""The switches that report, as each last described itself. One thread writes, and any may read."""

import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from recipe_collector import limits
from recipe_collector.intake.reports import decode_report, digest_of
from recipe_collector.store.engines import Engine
from recipe_collector.store.native import encode_block
from recipe_collector.store.schema import table

SAVE_EVERY = 300 * 10**6  # So in a restored store, `seen` may be that much too early.
_SILENT_INTERVALS, _SILENT_SECONDS = 3, 10  # Both together, beside the senders' pause.


@dataclass(eq=False)
class Agent:
    """Times are in microseconds. `about` is its last report, without links and drops."""

    key: int
    first_seen: int
    seen: int
    about: Any
    ports: dict[int, list[Any]] = field(default_factory=dict)  # By MAC address.
    edition: int = 0  # It grows when its name, ID or wiring changes.
    peers: set[tuple[int, int]] = field(default_factory=set)  # Its own address and another, between which packets went.
    usual_drops: dict[str, float] = field(default_factory=dict)  # In a report, by reason.
    is_restored: bool = False  # From the store, so its last reports will come again.
    saved: tuple[int, int] = (0, 0)  # `edition` and `seen`, as the store has them.

    def port_towards(self, own: int, other: int) -> str:
        """Several may share an address."""
        sharing = self.ports.get(own) or []
        return next((port.name for port in (*(port for port in sharing if other in port.neighbours), *sharing)), "")

    def state(self, pause: float, known_until: float) -> str:
        if not self.about.interval:
            return "stopped"
        patience = _SILENT_INTERVALS * self.about.interval + _SILENT_SECONDS + 2 * pause
        return "silent" if known_until - self.seen / 1e6 > patience else "reporting"


def _wiring(about: Any) -> object:
    ports = [(port.name, port.mac, port.addresses, port.neighbours) for port in about.ports]
    return about.code, about.id_blocks, bool(about.interval), about.drops_unknown, ports


class Agents:
    def __init__(self, engine: Engine, forget_days: int) -> None:
        self._engine, self._table, self._forget_after = engine, table(engine, "agents"), forget_days * 86_400 * 10**6
        self._agents: dict[int, Agent] = {}
        self._holders: dict[int, set[Agent]] = defaultdict(set)  # By MAC address.
        self.owners: dict[int, Agent] = {}  # Of the addresses that only one has.
        self.edition = self.owners_edition = self.last_arrival = 0
        self.known_until = time.time()  # Reports that came later may be waiting, so no silence counts beyond it.
        self.lock = threading.Lock()  # For whoever goes through the agents' ports and peers.
        self.ignored: Counter[str] = Counter()
        self._restore()

    def _restore(self) -> None:
        latest = ", ".join(f"argMax({name}, arrived) AS last_{name}" for name in ("first_seen", "seen", "about"))
        rows = self._engine.query(f"SELECT {latest}, max(arrived) AS newest FROM {self._table} GROUP BY agent")
        for row in sorted(rows, key=lambda row: int(row["last_first_seen"])):
            self.last_arrival = max(self.last_arrival, int(row["newest"]))
            if agent := self.take(decode_report(row["last_about"]), int(row["last_seen"]), int(row["last_first_seen"])):
                agent.saved = agent.edition, agent.seen

    def all(self) -> list[Agent]:
        return list(self._agents.values())

    def _set_addresses(self, agent: Agent, macs: set[int]) -> None:
        for mac in agent.ports.keys() ^ macs:
            self._holders[mac] ^= {agent}
            self.owners_edition += 1
            self.owners.pop(mac, None)
            if len(self._holders[mac]) == 1:
                (self.owners[mac],) = self._holders[mac]
            elif not self._holders[mac]:
                del self._holders[mac]

    def _forget(self, agent: Agent) -> None:
        self._set_addresses(agent, set())
        del self._agents[agent.key]
        self.edition += 1

    def _forget_earlier_selves(self, agent: Agent) -> None:
        """A router that was given another name or ID has its old ports, and ended before it began."""
        for other in {other for mac in agent.ports for other in self._holders[mac] if other.seen <= agent.first_seen}:
            is_alike = other.about.id == agent.about.id or other.about.name == agent.about.name
            if other is not agent and (is_alike or other.about.router == agent.about.router):
                self._forget(other)

    def is_shared(self, mac: int) -> bool:
        return len(self._holders.get(mac, ())) > 1

    def take(self, report: Any, moment: int, first_seen: int | None = None) -> Agent | None:
        """None for a report that has been taken before, or is of one agent too many."""
        key, about = (
            digest_of(report.name, report.id, report.router),
            msgspec.structs.replace(report, links="", drops=[]),
        )
        agent = self._agents.get(key)
        if agent and agent.about.run == report.run and agent.about.number >= report.number and not agent.is_restored:
            return None
        if not agent and len(self._agents) >= limits.AGENTS:
            self.ignored["agents"] += 1
            return None
        ports: dict[int, list[Any]] = {}
        for port in (port for port in report.ports if port.mac):
            ports.setdefault(port.mac, []).append(port)
        with self.lock:
            is_new, agent = not agent, agent or Agent(key, first_seen or moment, moment, about)
            if is_new or _wiring(agent.about) != _wiring(about):
                agent.edition, self.edition = agent.edition + 1, self.edition + 1
                self._set_addresses(agent, set(ports))
            agent.about, agent.seen, agent.ports, agent.is_restored = about, moment, ports, first_seen is not None
            self._agents[key] = agent
            if is_new:
                self._forget_earlier_selves(agent)
        return agent

    def note_peers(self, agent: Agent, peers: set[tuple[int, int]]) -> None:
        if not peers <= agent.peers:
            agent.peers = {peer for peer in agent.peers | peers if peer[0] in agent.ports and peer[1] in self.owners}
            self.edition += 1

    def save(self, arrival: int) -> None:
        """Reports that arrived by then have been paired. A restart goes on from the latest such time."""
        with self.lock:
            for agent in (one for one in self.all() if one.seen < time.time() * 1e6 - self._forget_after):
                self._forget(agent)
        due = [
            agent
            for agent in self.all()
            if agent.saved[0] != agent.edition
            or agent.seen - agent.saved[1] > (0 if agent.state(0, self.known_until) == "silent" else SAVE_EVERY)
        ]
        if due:
            numbers = np.array([(one.key, arrival, one.first_seen, one.seen) for one in due], np.uint64).T.copy()
            columns: dict[str, Any] = dict(zip(("agent", "arrived", "first_seen", "seen"), numbers, strict=True))
            columns["about"] = [msgspec.json.encode(one.about) for one in due]
            self._engine.insert(self._table, encode_block(columns, len(due)))
        for agent in due:
            agent.saved = agent.edition, agent.seen
