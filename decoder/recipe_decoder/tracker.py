"""The compiled engine as Python sees it: batches of records in, batches of events out."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Records
from recipe_codes.code import Code
from recipe_codes.decoding import known
from recipe_codes.decoding.atlas import build_atlas
from recipe_codes.decoding.attempt import EVIDENCE, Hints
from recipe_codes.decoding.rules import build_rules
from recipe_codes.errors import RecipeError
from recipe_codes.topology.model import Topology
from recipe_decoder.engine import arena, batch, flow, outbox, table
from recipe_decoder.events import EVENTS, REASONS, Event, Names, Path
from recipe_decoder.limits import Limits
from recipe_decoder.naming import Namer
from recipe_decoder.observation import CARRIERS, flows_of
from recipe_ebpf.wire import KIND_IPID, OBSERVATION

_END_OF_TIME = 2**63 - 1
_REASONS = tuple(REASONS)


class ConfirmedFlow(NamedTuple):
    flow: tuple[str, str, str, int, int]
    path: Path
    names: Names | None
    packets: int


@dataclass
class Tally:
    events: Counter[str] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    loops: int = 0
    off_topology: int = 0


class Tracker:
    def __init__(self, code: Code, topology: Topology | None, limits: Limits, known_paths: bool) -> None:
        if topology and not any(node.id for node in topology.switches):
            raise RecipeError(f"{topology.name} gives no switch an ID; add them, or leave the topology out")
        self.code = code
        self._namer = Namer(topology) if topology else None
        self.limits = limits
        self.tally = Tally()
        self.time_offset_ns = 0  # From the observations' clock to that of the events.
        # Called with a flow's key, whether to sample it, and whether it is on the option.
        self.on_sampling: Callable[[bytes, bool, bool], None] | None = None
        self._engine = flow.Engine(
            rules=build_rules(code),
            hints=Hints(known.new_known_paths(code.blocks, known.CAPACITY * known_paths), build_atlas(topology, code)),
            table=table.new_table(limits.max_flows),
            arena=arena.new_arena(limits.max_memory_mb << 20, 2 * (limits.max_flows + table.FIRST_SLOT)),
            outbox=outbox.new_outbox(),
            idle_ns=int(limits.idle_seconds * 1e9),
            counts=np.zeros(4, np.int64),
        )
        # Compile now: a daemon that says "ready" must be.
        batch.observe(self._engine, np.zeros(0, OBSERVATION))
        batch.expire(self._engine, 0)

    def observe(self, records: Records) -> Iterator[list[Event]]:
        done = 0
        while done < len(records):
            done += batch.observe(self._engine, records[done:])
            yield self._collect()

    def expire(self, now_ns: int = _END_OF_TIME) -> Iterator[list[Event]]:
        """End the flows that are idle at that time; by default, all."""
        before = now_ns if now_ns == _END_OF_TIME else now_ns - self._engine.idle_ns
        done = False
        while not done:
            done = batch.expire(self._engine, before)
            yield self._collect()

    def totals(self) -> dict[str, int]:
        counts, queues = self._engine.counts.tolist(), self._engine.table.counts
        return {
            "codewords": counts[flow.OBSERVED],
            "evictions": counts[flow.EVICTED],
            "expirations": counts[flow.EXPIRED],
            "flows": int(queues[table.NEWCOMERS] + queues[table.REGULARS]),
            "memory_bytes": 8 * int(self._engine.arena.counts[arena.LIVE]),
        }

    def confirmed_flows(self, most: int) -> tuple[int, list[ConfirmedFlow]]:
        """How many flows have a confirmed path, and those of them seen last."""
        flows, memory = self._engine.table.flows, self._engine.arena
        starts = memory.starts[1 : 2 * self._engine.table.counts[table.USED] : 2]
        slots = np.flatnonzero(starts)
        latest = slots[np.argsort(-flows["last_time"][slots], kind="stable")[:most]]
        found = []
        for ends, state, start in zip(flows_of(flows["key"][latest]), flows[latest], starts[latest], strict=True):
            blocks = int(state["path_hops"]) * self.code.fragments
            path = self._path(memory.quarters[4 * start : 4 * start + blocks].tolist())
            names = self._namer.names(path) if self._namer else None
            found.append(ConfirmedFlow(ends, path, names, int(state["packets"])))
        return len(slots), found

    def _path(self, blocks: list[int]) -> Path:
        size = self.code.fragments
        if outbox.UNKNOWN not in blocks:
            return tuple(blocks) if size == 1 else self.code.join_ids(blocks)
        hops = (blocks[start : start + size] for start in range(0, len(blocks), size))
        return tuple(None if outbox.UNKNOWN in hop else self.code.join_ids(hop)[0] for hop in hops)

    def _collect(self) -> list[Event]:
        box = self._engine.outbox
        if not box.counts[outbox.NOTICES]:
            return []
        notices = box.notices[: box.counts[outbox.NOTICES]]
        pool = box.blocks[: box.counts[outbox.BLOCKS]].tolist()
        box.counts[:] = 0
        if self.on_sampling:
            for notice in notices[notices["type"] >= outbox.SAMPLE]:
                self.on_sampling(notice["key"].tobytes(), notice["type"] == outbox.SAMPLE, notice["kind"] != KIND_IPID)
        notices = notices[notices["type"] < outbox.SAMPLE]
        events = []
        rows = notices[list(outbox.NOTICE.names or ())[1:]].tolist()
        for ends, row in zip(flows_of(notices["key"]), rows, strict=True):
            time, packets, start, blocks, previous_blocks, type_, why, kind, ended = row
            path = self._path(pool[start : start + blocks])
            event = Event(EVENTS[type_], time + self.time_offset_ns, *ends, path, packets, CARRIERS[kind])
            if type_ == outbox.INCOMPLETE:
                event.reason, event.ended = _REASONS[why], bool(ended)
            else:
                event.evidence, event.loop = EVIDENCE[why], len(set(path)) < len(path)
            if previous_blocks:
                event.previous = self._path(pool[start + blocks : start + blocks + previous_blocks])
            if self._namer:
                self._namer.annotate(event)
            self._count(event)
            events.append(event)
        return events

    def _count(self, event: Event) -> None:
        self.tally.events[event.event] += 1
        if event.reason:
            self.tally.reasons[event.reason] += 1
        elif event.event != "decoded":
            self.tally.loops += bool(event.loop)
            self.tally.off_topology += bool(event.unknown_links or event.unknown_switches)
