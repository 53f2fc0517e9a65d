"""`recipe-agent run` as a process, with the capabilities that its unit gives it."""

import json
import os
import re
import signal
import socket
import sys
import time

from recipe_agent import switch_status
from recipe_ebpf.installed import Survey
from recipe_ebpf.kernel.netns import entered
from tests.support.commands import REPOSITORY, wait_for

UNIT = REPOSITORY / "agent/recipe_agent/examples/recipe-agent.service"
CAPABILITIES = re.search(r"(?m)^CapabilityBoundingSet=(.*)", UNIT.read_text())[1].lower().replace("cap_", "+").split()
AS_ITS_UNIT = "setpriv", "--bounding-set", ",".join(["-all", *CAPABILITIES])
# With no sweep, only a notice from the kernel can make it act.
MAIN = "from recipe_agent import cli, service; service.SWEEP_SECONDS = 3600; cli.main()"
SMALL_BUFFER = "from recipe_ebpf.kernel import changes; changes.BUFFER_BYTES = 4096; "


def leftovers(namespace):
    """Every program of ours, at any hook."""
    with entered(namespace):
        survey = Survey()
    return sorted((at.interface.name, at.program.name) for at in (*survey.ingress, *survey.egress))


class Agent:
    """It is ready once made. It runs in a namespace of its own, and the file names the router's."""

    def __init__(self, lab, router, folder, code, small_buffer=False, **settings):
        self.router, self.file, self._log = router, folder / "switch.yaml", folder / f"{time.monotonic_ns()}.log"
        self._settings = {"version": 1, "code": str(code), "id": 17, "netns": router} | settings
        self.file.write_text(json.dumps(self._settings))
        self._lab, self._home = lab, lab.namespace(f"agent{time.monotonic_ns()}")
        self._systemd = lab.socket(self._home, socket.AF_UNIX, socket.SOCK_DGRAM)
        self._systemd.bind("\0notify")
        self._systemd.settimeout(60)
        with open(self._log, "w") as log:
            self.process = lab.start(
                self._home,
                *AS_ITS_UNIT,
                *(sys.executable, "-c", SMALL_BUFFER * small_buffer + MAIN, "run", self.file, "--listen", 9465),
                stderr=log,
                env=os.environ | {"NOTIFY_SOCKET": "@notify"},
            )
        self._wait_until_ready()

    def _wait_until_ready(self):
        try:
            while self._systemd.recv(99) != b"READY=1":
                pass
        except TimeoutError:
            raise AssertionError(self._log.read_text()) from None

    def log(self):
        return self._log.read_text()

    def wait_for_line(self, text):
        return self.promptly(lambda: next((line for line in self._log.read_text().splitlines() if text in line), None))

    def promptly(self, condition):
        try:
            return wait_for(condition)
        except AssertionError:
            raise AssertionError(self._log.read_text()) from None

    def devices(self):
        return {name for switch in switch_status(netns=self.router) for name in switch.devices}

    def wait_for_devices(self, names):
        self.promptly(lambda: self.devices() == names)

    def reload(self, keep=True, **changes):
        """Returns what it said."""
        said = len(self._log.read_text())
        self.file.write_text(json.dumps(self._settings | changes))
        self._settings |= changes if keep else {}
        self.process.send_signal(signal.SIGHUP)
        self._wait_until_ready()
        return self._log.read_text()[said:]

    def metrics(self):
        return self._lab.fetch(self._home, 9465, "/metrics")

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(60)
