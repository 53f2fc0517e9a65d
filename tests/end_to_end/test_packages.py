"""The Debian packages on a machine whose first process is systemd. Each test goes on from the one before.

sender -- first router -- second router -- receiver

The machine is the second router. For the first, it runs the manual's commands with the unit moved into a namespace.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from recipe_agent import switch_status
from tests.support.agent import leftovers
from tests.support.commands import REPOSITORY, run, wait_for
from tests.support.lab import Lab

pytestmark = [pytest.mark.systemd, pytest.mark.kernel]

DEBS = REPOSITORY / "build/deb"
UNITS = "recipe-agent", "recipe-decoder"
SETTINGS = Path("/etc/recipe-xdp/switch.yaml")
POLICY = Path("/usr/sbin/policy-rc.d")
HERE = "/proc/1/ns/net"
RECEIVER = "198.18.3.2"
PATIENCE = 900


def recent_log():
    return run("journalctl", "-n40", "-u", "recipe-*").stdout


def shell(script, folder="first", check=True):
    environment = {"PATH": "/usr/sbin:/usr/bin", "DEBIAN_FRONTEND": "noninteractive"}
    done = run("bash", "-ec", script, cwd=DEBS / folder, env=environment, timeout=PATIENCE, check=False)
    print(f"$ {script}\n{done.stdout}{done.stderr}")
    assert not (check and done.returncode), recent_log()
    return done


def property_of(unit, name):
    return run("systemctl", "show", "--value", "-p", name, unit).stdout.strip()


def journal(unit):
    return run("journalctl", "-o", "cat", "-u", unit).stdout


@pytest.fixture(scope="module")
def network():
    assert Path("/proc/1/comm").read_text() == "systemd\n"
    for tool in ("cc", "gcc", "clang", "pip", "pip3"):
        Path("/usr/bin", tool).unlink(missing_ok=True)
    shutil.rmtree("/var/lib/apt/lists")  # They only take time, as there is no network.
    for slow_or_partial in ("/var/lib/man-db/auto-update", POLICY, *Path("/etc/dpkg/dpkg.cfg.d").glob("*")):
        Path(slow_or_partial).unlink(missing_ok=True)
    Path("/etc/apt/apt.conf.d/yes").write_text('APT::Get::Assume-Yes "true";\nDpkg::Use-Pty "false";\n')
    with Lab() as lab:
        sender, first, receiver = lab.namespace("a"), lab.namespace("r1", forwarding=True), lab.namespace("b")
        lab.set(None, {"ipv4/ip_forward": 1})
        run("ip", "link", "set", "eth1", "netns", first)  # The two cards are cabled to each other.
        run("ip", "link", "add", "eth1", "type", "veth", "peer", "name", "eth0", "netns", receiver)
        lab.ip(first, f"link add eth0 type veth peer name eth0 netns {sender}")
        for place, port, address, gateway in (
            (sender, "eth0", "1.2", "1.1"),
            (first, "eth0", "1.1", None),
            (first, "eth1", "2.1", "2.2"),
            (None, "eth0", "2.2", "2.1"),
            (None, "eth1", "3.1", None),
            (receiver, "eth0", "3.2", "3.1"),
        ):
            lines = f"addr add 198.18.{address}/24 dev {port}\nlink set {port} up\n"
            lab.run(
                place, "ip", "-batch", "-", input=lines + f"route add default via 198.18.{gateway}\n" * bool(gateway)
            )
        yield SimpleNamespace(lab=lab, sender=sender, first=first)


def steps_of(heading):
    section = (REPOSITORY / "docs/deployment.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"(?ms)^```shell\n(.*?)^```", section)


def assert_traces(network):
    known = journal("recipe-decoder").count('"confirmed"')

    def new_paths():
        network.lab.run(network.sender, "ping", "-qc", 10, "-i", 0.05, RECEIVER)
        time.sleep(1)
        lines = [line for line in journal("recipe-decoder").splitlines() if '"confirmed"' in line][known:]
        return [event["path"] for event in map(json.loads, lines) if event["dst"] == RECEIVER]

    wait_for(lambda: [1, 2] in new_paths(), 120)
    assert [property_of(unit, "NRestarts") for unit in UNITS] == ["0", "0"], recent_log()


def assert_that_a_reload_waits(unit):
    """Even for a service that is too busy to take the signal."""
    process = int(property_of(unit, "MainPID"))
    os.kill(process, signal.SIGSTOP)
    with subprocess.Popen(["systemctl", "reload", unit]) as reload:
        try:
            wait_for(lambda: has_signal_pending(process, signal.SIGHUP), 120)
            wait_for(lambda: property_of(unit, "ControlPID") == "0", 120)
            assert (property_of(unit, "ActiveState"), reload.poll()) == ("reloading", None)
        finally:
            os.kill(process, signal.SIGCONT)
    assert (property_of(unit, "ActiveState"), reload.returncode) == ("active", 0), recent_log()


def has_signal_pending(process, number):
    pending = re.search(r"ShdPnd:\s+(\w+)", Path(f"/proc/{process}/status").read_text())[1]
    return int(pending, 16) >> (number - 1) & 1


def test_the_manual_leads_to_a_traced_flow(network):
    _, on_first, on_second, on_sender, result = steps_of("Two routers")
    moved = Path("/etc/systemd/system/recipe-agent.service.d/first-router.conf")
    moved.parent.mkdir()
    moved.write_text(f"[Service]\nNetworkNamespacePath=/run/netns/{network.first}\n")
    shell(on_first)
    shell("systemctl kill --signal=SIGUSR1 recipe-agent")
    wait_for(lambda: property_of("recipe-agent", "ActiveState") == "inactive", 120)
    shutil.rmtree(moved.parent)
    shell("systemctl daemon-reload")

    shell(on_second)
    shell(f"ip netns exec {network.sender} {on_sender}")
    wait_for(lambda: '"path": [1, 2]' in shell(result, check=False).stdout, 60)
    assert "compiling for this processor" not in journal("recipe-decoder")


def test_the_packages_hold_what_they_should():
    files = {name: run("dpkg", "-L", f"recipe-xdp-{name}").stdout for name in ("switch", "decoder")}
    assert int(run("du", "-sb", "/usr/lib/recipe-xdp-switch").stdout.split()[0]) < 150e6
    assert not re.search("/(numba|llvmlite|scipy|cvxpy|matplotlib|search)(/|$)", files["switch"])
    for listing, unit in zip(files.values(), UNITS, strict=True):
        for ending in (f"man1/{unit}-run.1.gz", f"completions/{unit}", f"system/{unit}.service", "/alerts.yaml"):
            assert f"{ending}\n" in listing
    completed = shell("_RECIPE_AGENT_COMPLETE=bash_complete COMP_WORDS='recipe-agent ru' COMP_CWORD=1 recipe-agent")
    assert completed.stdout == "plain,run\n"
    assert "every port that routes has a switch" in shell("recipe-agent doctor /etc/recipe-xdp/network.code").stdout


def test_the_units_restart_in_either_order(network):
    shell("systemctl restart recipe-agent; systemctl restart recipe-decoder")
    assert_traces(network)
    shell("systemctl stop recipe-decoder recipe-agent")
    assert leftovers(HERE) == []
    shell("systemctl restart recipe-decoder; systemctl restart recipe-agent")
    assert_traces(network)


def test_a_reload_with_a_bad_file_fails_and_changes_nothing():
    (before,), text = switch_status(), SETTINGS.read_text()
    SETTINGS.write_text(f"{text}foward: true\n")
    assert shell("systemctl reload recipe-agent", check=False).returncode
    SETTINGS.write_text(text)
    assert (property_of("recipe-agent", "ActiveState"), switch_status()[0].program_id) == ("active", before.program_id)


def test_a_reload_returns_only_once_the_new_switch_runs():
    (before,) = switch_status()
    assert_that_a_reload_waits("recipe-agent")
    assert switch_status()[0].program_id != before.program_id


def test_an_install_restarts_nothing_that_the_policy_forbids():
    process = property_of("recipe-agent", "MainPID")
    POLICY.write_text("#!/bin/sh\nexit 101\n")
    POLICY.chmod(0o755)
    shell("dpkg-reconfigure recipe-xdp-switch")
    POLICY.unlink()
    assert property_of("recipe-agent", "MainPID") == process


def test_an_upgrade_loses_no_packet_and_keeps_the_configuration(network):
    processes, text = [property_of(unit, "MainPID") for unit in UNITS], SETTINGS.read_text()
    (before,) = switch_status()
    with open("/run/pings", "w") as log:
        ping = network.lab.start(network.sender, "ping", "-i", 0.05, "-w", PATIENCE, RECEIVER, stdout=log)
    shell("apt install ./recipe-xdp-switch_*.deb ./recipe-xdp-decoder_*.deb", "upgrade")
    ping.terminate()
    answered = [int(number) for number in re.findall(r"icmp_seq=(\d+) ttl", Path("/run/pings").read_text())]
    print(f"{len(answered)} pings during the upgrade")
    assert len(answered) > 500
    assert sorted(answered) == list(range(1, len(answered) + 1))
    assert SETTINGS.read_text() == text
    assert not {property_of(unit, "MainPID") for unit in UNITS} & {"0", *processes}
    assert switch_status()[0].program_id != before.program_id
    assert_traces(network)


def test_the_manual_leads_to_a_first_finding(network):
    on_collector, on_routers, on_decoders, bad_route = steps_of("The collector and a first finding")
    text, asking = SETTINGS.read_text(), bad_route.splitlines()[-1].replace(" blame ", " {} ")
    shell(on_collector, "upgrade")
    shell(f"recipe-agent load {SETTINGS.parent}/network.code --id 1 --dev 'eth*' --hook tc --netns {network.first}")
    shell(on_routers)
    shell(on_decoders)
    assert_traces(network)
    wait_for(lambda: " 1 > " in shell(f"cd {SETTINGS.parent}; {asking.format('paths')}").stdout, 120)
    ping = network.lab.start(network.sender, "ping", "-qi", 0.01, "-w", PATIENCE, RECEIVER)
    time.sleep(10)
    found = shell(bad_route).stdout
    ping.terminate()
    assert "no_route" in found

    assert_that_a_reload_waits("recipe-collector")
    assert "cytoscape.min.js\n" in run("dpkg", "-L", "recipe-xdp-collector").stdout
    SETTINGS.write_text(text)
    shell(f"cd {SETTINGS.parent}; rm collector-secrets/* token ca.pem; cp /usr/share/recipe-xdp-switch/network.code .")
    shell("apt purge recipe-xdp-collector")
    assert list(Path("/var/lib/private/recipe-collector").iterdir())


def test_a_stop_unloads_in_the_namespace_that_the_file_names(network):
    shell("systemctl stop recipe-decoder")
    text = SETTINGS.read_text()
    SETTINGS.write_text(f"{text}netns: {network.first}\n")
    shell("systemctl reload recipe-agent")
    assert leftovers(HERE) == []
    assert [switch.id for switch in switch_status(netns=network.first)] == [2]
    shell("systemctl stop recipe-agent")
    assert leftovers(network.first) == []
    SETTINGS.write_text(text)
    shell("systemctl start recipe-agent")


def test_a_purge_leaves_nothing():
    assert leftovers(HERE)
    shell("apt purge recipe-xdp-switch recipe-xdp-decoder")
    assert leftovers(HERE) == []
    places = "/etc /etc/systemd/system/* /lib/systemd/system /usr/bin /usr/lib /usr/share /usr/share/doc /var/cache"
    assert shell(f"find {places} -maxdepth 1 -name 'recipe-*'").stdout == ""
    assert run("systemctl", "list-units", "--all", "--no-legend", "recipe-*").stdout == ""
