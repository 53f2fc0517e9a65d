"""A testbed touches nothing but its own, and leaves nothing behind."""

import signal
from pathlib import Path

import pytest

from recipe_testbed import Testbed
from tests.support.codes import code_of
from tests.support.commands import command, invoke, refusal, run, wait_for

pytestmark = pytest.mark.kernel


def remains(name):
    mounts = [line for line in Path("/proc/mounts").read_text().splitlines() if name in line]
    return [*Path("/run/netns").glob(f"{name}.*"), *Path("/run/recipe-testbed").glob(name), *mounts]


def host():
    settings = run(
        "grep", "-r", "", "/proc/sys/net/ipv4/conf", "/proc/sys/net/ipv4/neigh", "/proc/sys/net/core", check=False
    )
    return settings.stdout, run("ip", "-brief", "address").stdout, run("ip", "route", "show", "table", "all").stdout


@pytest.mark.parametrize(
    "stop",
    [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.full), signal.SIGKILL],
    ids=lambda stop: stop.name,
)
def test_an_interrupted_up_leaves_nothing(lab, name, code_file, stop):
    before = host()
    arguments = command("testbed", "up", "fat-tree:8", "--code", code_file("rs", 8), "--name", name)
    up = lab.start(None, "env", "--default-signal=INT", *arguments)
    wait_for(lambda: len(remains(name)) > 100)
    up.send_signal(stop)
    errors = up.communicate()[1]
    if stop == signal.SIGKILL:
        assert "only half made" in refusal("testbed", "trace", "--name", name)
        invoke("testbed", "down", "--name", name)
    else:
        assert (up.returncode, errors.rpartition("...\n")[2]) == (1, "error: interrupted\n")
    assert (remains(name), host()) == ([], before)


def test_down_removes_exactly_its_own(lab, name):
    before = host()
    testbed = Testbed.up("chain:2", code_of("rs", 8), name=name)
    with Testbed.up("chain:1", code_of("rs", 8), name=f"{name}-2") as other:
        assert "exists" in refusal("testbed", "up", "chain:2", "--name", name)
        ours = lab.start(
            None, *command("testbed", "exec", "--name", name, "h1", "--", "sh", "-c", "echo; exec sleep 60")
        )
        stranger = lab.start(testbed.namespace("h1"), "sleep", 60)
        ours.stdout.readline()
        assert str(stranger.pid) in invoke("testbed", "down", "--name", name).stderr
        assert (ours.wait(5), stranger.poll()) == (-signal.SIGTERM, None)
        with other.popen("h1", ["ping", "-qc1", "-W5", other.address("h2")]) as ping:
            assert ping.wait() == 0
    assert (remains(name), host()) == ([], before)
    assert "no testbed" in invoke("testbed", "down", "--name", name).stderr


def test_a_namespace_that_is_not_ours_is_left_alone(lab, name):
    run("ip", "netns", "add", f"{name}.s1")
    lab.callback(run, "ip", "netns", "del", f"{name}.s1")
    assert "is not ours" in refusal("testbed", "up", "chain:2", "--name", name)
    invoke("testbed", "down", "--name", name)
    assert Path(f"/run/netns/{name}.s1").exists()
