import pytest

from recipe_agent import Mode
from recipe_testbed import Testbed
from tests.support.codes import code_of
from tests.support.commands import invoke, refusal

pytestmark = pytest.mark.kernel


@pytest.mark.full
def test_a_flow_sprayed_over_a_fat_tree_gives_all_four_paths_by_their_weights(name):
    with Testbed.up("fat-tree:4", code_of("rs", 8), name=name) as testbed:
        invoke("testbed", "spray", "--weight", "agg1-1=3", "--name", name)
        (trace,) = testbed.trace("h1", "h8", proto="udp")
        assert [share for _, share in trace.true_shares] == [3 / 8, 3 / 8, 1 / 8, 1 / 8]
        assert trace.correct, trace
        assert testbed.graph().count("% of the packets of 1 flow") == 4
        trace.shares[0] = trace.shares[0][0], 0.6
        assert not trace.correct

        testbed.set_link("agg1-2", "core3", up=False)
        output = invoke("testbed", "trace", "h1", "h8", "--with-topology", "--name", name).stdout
        assert (output.count("37.5%") >= 2, " 25.0% " in output, "correct" in output) == (True, True, True)
        assert "spraying" in invoke("testbed", "status", "--name", name).stdout

        for words, message in (
            (["h1"], "is a host"),
            (["edge1-1", "--weight", "core1=2"], "no neighbour"),
            (["--weight", "core1=0"], "out of range"),
            (["--weight", "core1"], "like spine1=3"),
        ):
            assert message in refusal("testbed", "spray", *words, "--name", name, status=2)
        invoke("testbed", "spray", "--off", "--name", name)
        assert all(trace.correct and not trace.true_shares for trace in testbed.trace("h1", "h8", flows=20))


@pytest.mark.full
def test_one_switch_sprays_ipv6_although_the_others_forward_in_xdp(name):
    with Testbed.up("leaf-spine:2x3", code_of("rs", 8), Mode("option", forward=True), name=name) as testbed:
        testbed.set_spray(["leaf1"], {"spine1": 2})
        (trace,) = testbed.trace("h1", "h2", family=6)
        assert [share for _, share in trace.true_shares] == [0.5, 0.25, 0.25]
        assert trace.correct, trace
