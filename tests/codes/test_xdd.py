"""The feasibility theorem, the APA and the AVST."""

import math
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recipe_codes import distributions
from recipe_codes.avst import ADD, REPLACE, pack_avst, unpack_avst
from recipe_codes.limits import SCHEMES
from recipe_codes.xdd import InfeasibleError, apa_from_xdd, check_feasible, empty_sequence, least_before
from tests.support.codes import code_of

XOR_SCHEMES = [scheme for scheme in SCHEMES if scheme != "rs"]


def assert_uniform_and_as_intended(xdd):
    """Follow the chance of every single XOR set through the APA."""
    apa, chances = apa_from_xdd(xdd), {frozenset(): 1.0}
    for hop in range(1, len(xdd)):
        following = defaultdict(float)
        for members, chance in chances.items():
            following[members | {hop}] += chance * apa.add[hop, len(members)]
            following[members] += chance * apa.skip[hop, len(members)]
            following[frozenset({hop})] += chance * apa.replace[hop, len(members)]
        chances = following
        assert len(chances) == 2**hop
        for members, chance in chances.items():
            assert chance == pytest.approx(xdd[hop, len(members)] / math.comb(hop, len(members)), abs=1e-9)


@pytest.mark.parametrize("scheme", XOR_SCHEMES)
def test_the_apa_induces_exactly_the_intended_xor_sets(scheme):
    assert_uniform_and_as_intended(code_of(scheme, 8).xdd)


@st.composite
def feasible_sequences(draw):
    """Any last XDD; each earlier one is the theorem's bound and the rest of the mass anywhere."""
    blocks = draw(st.integers(1, 7))
    xdd, floor = empty_sequence(blocks), np.zeros(blocks + 1)
    for hop in range(blocks, 0, -1):
        weights = np.array([0, *draw(st.lists(st.integers(0, 9), min_size=hop, max_size=hop).filter(any))])
        xdd[hop, : hop + 1] = floor + max(1 - floor.sum(), 0) * weights / weights.sum()
        floor = least_before(xdd[hop], hop)
    return xdd


@given(feasible_sequences())
def test_any_feasible_sequence_is_realised(xdd):
    check_feasible(xdd)
    assert_uniform_and_as_intended(xdd)


def test_the_soliton_distribution_is_infeasible_and_the_error_says_where():
    xdd = empty_sequence(3)
    xdd[1, 1], xdd[2, 1:3], xdd[3, 1:4] = 1, (1 / 2, 1 / 2), (1 / 3, 1 / 2, 1 / 6)
    with pytest.raises(InfeasibleError, match="hop 3, degree 1"):
        check_feasible(xdd)


def test_shifted_soliton_and_dense_have_their_textbook_values():
    assert distributions.shifted_soliton(4)[4] == pytest.approx([0, 1 / 2, 1 / 6, 1 / 12, 1 / 4])
    assert distributions.dense(3)[3] == pytest.approx([0, 3 / 7, 3 / 7, 1 / 7])


@pytest.mark.parametrize("scheme", XOR_SCHEMES)
@pytest.mark.parametrize("hops", [1, 2, 3, 36])
def test_every_code_meets_the_theorem_as_the_paper_states_it(scheme, hops):
    xdd = code_of(scheme, hops).xdd
    assert xdd.sum(axis=1) == pytest.approx(1)
    for hop in range(2, hops + 1):
        before, after = ([xdd[i, d] / math.comb(i, d) for d in range(i + 1)] for i in (hop - 1, hop))
        assert all(before[d] >= (after[d] + after[d + 1]) * (1 - 1e-6) for d in range(1, hop))


def test_the_table_samples_the_xdd():
    code = code_of("qps", 36)
    degree = np.zeros(code.rows, int)
    for actions in unpack_avst(code.packed_avst, code.rows):
        degree = np.where(actions == REPLACE, 1, degree + (actions == ADD))
    assert np.bincount(degree, minlength=37) / code.rows == pytest.approx(code.xdd[36], abs=0.01)
    assert code.packed_avst.nbytes < 10**6


@given(st.integers(1, 5), st.integers(1, 20), st.integers(0, 1000))
def test_packing_loses_nothing(blocks, rows, seed):
    table = np.random.default_rng(seed).integers(3, size=(blocks, rows), dtype=np.uint8)
    assert (unpack_avst(pack_avst(table), rows) == table).all()
