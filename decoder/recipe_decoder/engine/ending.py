"""How a flow ends."""

from recipe_codes.arrays import Record, Word
from recipe_common.jit import compiled
from recipe_decoder.engine import budget, causes, marks, memory, one_packet, resting, trouble
from recipe_decoder.engine.memory import Engine, held
from recipe_decoder.engine.multipath import reports
from recipe_decoder.engine.states import State
from recipe_decoder.engine.table import is_tcp
from recipe_events.flows import Reason


@compiled
def _reason(flow: Record, evicted: bool) -> Reason:
    if flow.trouble == State.TOO_LONG:
        return Reason.PATH_TOO_LONG
    if flow.trouble != State.UNTROUBLED or (flow.owes_last_word and _is_in_doubt(flow)):
        return Reason.EQUATIONS_DISAGREE
    if flow.packets >= 2 * flow.distinct:
        return Reason.TOO_FEW_MARKS if marks.is_in_tcp(flow.kind) else Reason.IDENTICAL_PACKETS
    return Reason.EVICTED if evicted else Reason.TOO_FEW_PACKETS


@compiled
def _end_without_path(engine: Engine, slot: int, key: Word, evicted: bool) -> None:
    """A few untroubled packets of a flow that was reported before, such as a keep-alive, are no news."""
    flow = engine.table.flows[slot]
    is_calm = flow.trouble == State.UNTROUBLED
    before, digest = resting.find(engine.resting, flow, key) if is_calm else -1, 0
    if is_calm and one_packet.is_worth_trying(engine, slot):
        digest = one_packet.decode(engine, slot, before, evicted)
    if before >= 0 and digest in (0, before):
        engine.counts.resumed += 1
    elif not digest and flow.packets == 1 and not flow.from_next_door and not budget.may_tell(engine, flow, False):
        engine.counts.withheld += 1
        return
    elif not digest:
        if flow.packets == 1 and not flow.from_next_door:
            budget.count_event(engine, flow, False)
        trouble.report(engine, slot, _reason(flow, evicted), True)
    if before >= 0 or (is_calm and is_tcp(flow)):
        resting.note(engine.resting, flow, key, digest or max(before, 0), before < 0 and flow.packets == 1)


@compiled
def _is_in_doubt(flow: Record) -> bool:
    """Whether a packet since the provisional path came too far for the code, or unmarked."""
    return flow.trouble == State.TOO_LONG or flow.lost_option != 0 or causes.looks_unmarked(flow)


@compiled
def finish(engine: Engine, slot: int, evicted: bool) -> None:
    flow = engine.table.flows[slot]
    key = resting.key_of(flow)
    resting.anticipate(engine.resting, engine.table.flows[flow.newer])
    memory.stop_sampling(engine, flow)
    is_told = flow.spread != State.SINGLE and reports.conclude(engine, slot)
    if flow.progress == State.CONFIRMED or is_told:
        resting.note(engine.resting, flow, key, resting.digest(held(engine, slot).path), False)
    elif flow.progress == State.PROVISIONAL and not _is_in_doubt(flow):
        resting.note(
            engine.resting, flow, key, resting.digest(memory.workspace(engine, slot).candidate[: flow.blocks]), False
        )
    elif flow.owes_last_word:
        trouble.report(engine, slot, _reason(flow, evicted), True)
    elif flow.trouble != State.REPORTED:
        _end_without_path(engine, slot, key, evicted)
    memory.release_all(engine, slot)
