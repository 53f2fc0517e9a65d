"""A bounded search for the walks through the topology that fit a flow's equations."""

from recipe_codes.decoding import xor
from recipe_codes.decoding.atlas import Atlas
from recipe_codes.decoding.family import copy_path, fits
from recipe_codes.decoding.rules import Rules, Workspace
from recipe_codes.jit import compiled

# Steps for one packet. A step looks at one link or reads one block.
# The 576 paths between two pods of a 48-port fat tree take about a third of it.
MAX_STEPS = 200_000


@compiled
def _within(atlas: Atlas, switch: int, goal: int, links: int) -> bool:
    ends = atlas.range_switches
    for member in range(ends.starts[goal], ends.starts[goal + 1]):
        if atlas.distance[ends.members[member], switch] <= links:
            return True
    return False


@compiled
def _extend(atlas: Atlas, rules: Rules, work: Workspace, hop: int, switch: int) -> bool:
    """Put `switch` at `hop` of the trial path. False if an XOR equation rules that out already."""
    path = atlas.trial[: len(work.candidate)]
    for fragment in range(rules.fragments):
        block = hop * rules.fragments + fragment
        path[block] = atlas.ids[switch, fragment]
        if not rules.is_rs and not xor.obeys(work, block, path):
            return False
    return True


@compiled
def match_walks(
    atlas: Atlas, origin: int, goal: int, rules: Rules, work: Workspace, rank: int, hops: int
) -> tuple[int, int, int]:
    """Depth first through `hops` switches from address range `origin` to `goal`, visiting no switch twice.

    Returns how many walks fit (it stops at two), how many whole walks it tried, and its steps.
    A walk that fits becomes the candidate.
    """
    blocks = hops * rules.fragments
    path = atlas.trial[:blocks]
    walk, cursor, stop, place = atlas.scratch[0], atlas.scratch[1], atlas.scratch[2], atlas.scratch[3]
    cursor[0], stop[0] = atlas.range_switches.starts[origin], atlas.range_switches.starts[origin + 1]
    goals = atlas.range_switches.starts[goal + 1] - atlas.range_switches.starts[goal]
    hop = found = tried = steps = 0
    while hop >= 0 and found < 2 and steps < MAX_STEPS:
        if cursor[hop] == stop[hop]:
            hop -= 1
            continue
        switch = atlas.neighbours.members[cursor[hop]] if hop else atlas.range_switches.members[cursor[hop]]
        cursor[hop] += 1
        steps += max(goals, 1)
        visited = place[switch] < hop and walk[place[switch]] == switch
        if visited or not _within(atlas, switch, goal, hops - 1 - hop):
            continue
        steps += rules.fragments * (1 if rules.is_rs else 1 + hop * rules.fragments // 8)
        if not _extend(atlas, rules, work, hop, switch):
            continue
        if hop < hops - 1:
            walk[hop], place[switch] = switch, hop
            hop += 1
            cursor[hop], stop[hop] = atlas.neighbours.starts[switch], atlas.neighbours.starts[switch + 1]
            continue
        tried += 1
        steps += blocks
        if fits(rules, work, rank, path):
            found += 1
            copy_path(path, work.candidate[:blocks])
    return found, tried, steps
