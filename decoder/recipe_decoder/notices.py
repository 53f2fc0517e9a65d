"""What one run of the engine had to say. It becomes Python objects only if someone asks."""

from dataclasses import dataclass, replace
from functools import cached_property

from recipe_codes.arrays import Records
from recipe_codes.code import Code
from recipe_codes.decoding.attempt import EVIDENCE
from recipe_decoder.engine import outbox
from recipe_decoder.events import EVENTS, REASONS, Event, Path
from recipe_decoder.naming import Namer
from recipe_decoder.observation import CARRIERS, flows_of

_REASONS = tuple(REASONS)
_FIELDS = ["time", "packets", "start", "blocks", "previous_blocks", "type", "why", "kind", "ended", "loop"]


def path_of(code: Code, blocks: list[int]) -> Path:
    size = code.fragments
    if outbox.UNKNOWN not in blocks:
        return code.join_ids(blocks)
    if size == 1:
        return tuple([None if block == outbox.UNKNOWN else block for block in blocks])
    hops = (blocks[start : start + size] for start in range(0, len(blocks), size))
    return tuple(None if outbox.UNKNOWN in hop else code.join_ids(hop)[0] for hop in hops)


@dataclass(frozen=True)
class Notices:
    records: Records
    blocks: Records
    code: Code
    namer: Namer | None

    def of_type(self, type_: int) -> "Notices":
        return replace(self, records=self.records[self.records["type"] == type_])

    @cached_property
    def events(self) -> list[Event]:
        events, pool = [], self.blocks.tolist() if len(self.records) else []
        for ends, row in zip(flows_of(self.records["key"]), self.records[_FIELDS].tolist(), strict=True):
            time, packets, start, blocks, previous_blocks, type_, why, kind, ended, loop = row
            path = path_of(self.code, pool[start : start + blocks])
            event = Event(EVENTS[type_], time, *ends, path, packets, CARRIERS[kind])
            if type_ == outbox.INCOMPLETE:
                event.reason, event.ended = _REASONS[why], bool(ended)
            else:
                event.evidence, event.loop = EVIDENCE[why], bool(loop)
            if previous_blocks:
                event.previous = path_of(self.code, pool[start + blocks : start + blocks + previous_blocks])
            if self.namer:
                self.namer.annotate(event)
            events.append(event)
        return events
