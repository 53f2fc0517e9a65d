"""Silent loss in the testbed, and finding it."""

import os
import time

import pytest

from recipe_codes import Code
from recipe_testbed import Testbed
from recipe_testbed.demo import start_demo
from recipe_testbed.demo_traffic import BLACK_HOLE, DROPPING_LINK
from tests.support.commands import invoke, invoke_json, refusal, wait_for

pytestmark = pytest.mark.kernel


def answered(testbed, src, dst):
    ping = testbed.popen(src, ["ping", "-qc3", "-i.01", "-W.1", testbed.address(dst)], stdout=-3)
    return ping.wait() == 0


def test_a_link_loses_in_one_direction_and_a_switch_in_all():
    with Testbed.up("chain:3", Code("rs", 8), name=f"loss-{os.getpid()}") as testbed:
        name = "--name", testbed.name

        def arrives(src, dst):
            (trace,) = testbed.trace(src, dst, proto="udp", packets=30)
            return trace.correct

        invoke("testbed", "link", "s2", "s1", "loss", "100%", "--one-way", *name)
        assert (arrives("h1", "h2"), answered(testbed, "h1", "h2")) == (True, False)
        assert "s2 > s1 loses 100%" in invoke("testbed", "status", *name).stdout
        invoke("testbed", "link", "s1", "s2", "loss", "0", *name)
        invoke("testbed", "switch", "s3", "loss", "100%", *name)
        testbed.set_link("s2", "s3", up=False)
        testbed.set_link("s2", "s3", up=True)
        assert (answered(testbed, "h1", "s2"), answered(testbed, "h1", "h2")) == (True, False)
        assert testbed.describe()["switch_loss"] == {"s3": 1}
        invoke("testbed", "switch", "s3", "loss", "0%", *name)
        assert answered(testbed, "h1", "h2")
        assert "is a host" in refusal("testbed", "switch", "h1", "loss", "1", *name, status=2)
        assert "out of range" in refusal("testbed", "switch", "s1", "loss", "101", *name, status=2)


@pytest.mark.full
def test_the_demos_lossy_link_is_named_alone_and_then_its_black_hole():
    name = f"blame-{os.getpid()}"
    url, testbed = start_demo(name, "0", 2), Testbed(name)
    with testbed:
        wait_for(lambda: time.sleep(0.1) or testbed.describe()["one_way_loss"], 60)
        start = time.monotonic()
        (found,) = wait_for(lambda: time.sleep(0.5) or invoke_json("collector", "blame", "--url", url), 30)
        print(f"named after {time.monotonic() - start:.1f} s: {found}")
        assert (tuple(found["names"]), found["alike"]) == (DROPPING_LINK, [])
        holes = wait_for(
            lambda: (
                time.sleep(0.5)
                or [row for row in invoke_json("collector", "blame", "--url", url) if row["kind"] == "black_hole"]
            ),
            40,
        )
        assert [tuple(row["names"]) for row in holes] == [BLACK_HOLE]
