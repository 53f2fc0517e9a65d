"""A path for a flow that ends with a single codeword, which checks a whole candidate with 16 bits."""

from recipe_codes.decoding import attempt, candidates, family, xor
from recipe_codes.decoding.known import first_entry, is_live
from recipe_common.jit import cold, compiled, signed
from recipe_decoder.engine import budget, causes, event_buffer, resting
from recipe_decoder.engine.event_buffer import Post
from recipe_decoder.engine.memory import Engine, finds_length, workspace


@compiled
def is_worth_trying(engine: Engine, slot: int) -> bool:
    flow, known = engine.table.flows[slot], engine.hints.known
    if flow.distinct != 1 or flow.rank != 1 or flow.from_next_door or causes.looks_unmarked(flow):
        return False
    has_hints = len(engine.hints.graph.ids) > 0 or is_live(known, first_entry(known, flow.ends))
    return has_hints and budget.may_tell(engine, flow, True)


@cold
def decode(engine: Engine, slot: int, digest_before: int, evicted: bool) -> int:
    """Report the path if exactly one candidate fits, unless the flow had it before. Returns its digest, or 0."""
    flow, rules, work, found = engine.table.flows[slot], engine.rules, workspace(engine, slot), engine.candidates
    if not (rules.is_rs or xor.checks_every_block(work)) or not budget.may_search(engine, budget.AMPLE):
        return 0
    hops = 0 if finds_length(rules, flow.kind) else signed(flow.hops)
    # Eviction means a flood, and the packets behind this one are waiting.
    may_walk = not evicted or budget.may_search(engine, budget.MODEST)
    count, known, steps = candidates.collect(found, rules, engine.hints, engine.bench, flow, hops, may_walk)
    fitting = chosen = 0
    for row in range(count):
        steps += found.lengths[row]
        if family.fits(rules, work, 1, found.paths[row, : found.lengths[row]]):
            fitting, chosen = fitting + 1, row
    budget.spend(engine, steps)
    if fitting != 1:
        return 0
    path = found.paths[chosen, : found.lengths[chosen]]
    if resting.digest(path) != digest_before:
        evidence = attempt.KNOWN_PATH if chosen < known else attempt.TOPOLOGY
        event_buffer.post_path(engine.events, Post.DECODED, flow, path, evidence, rules.fragments)
        budget.count_event(engine, flow, True)
    return resting.digest(path)
