"""The first release, taken from the history and run as its own processes."""

import io
import json
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager

from tests.support.commands import REPOSITORY, run

COMMIT = "9cf3de1"
_FOLDERS = ("codes", "ebpf", "agent", "decoder")
_PACKAGES = {"code": "recipe_codes", "agent": "recipe_agent", "decoder": "recipe_decoder"}


class Released:
    def __init__(self, folder):
        git = ["git", "-c", "safe.directory=*", "-C", REPOSITORY, "archive", COMMIT, *_FOLDERS]
        done = subprocess.run(git, capture_output=True)
        assert not done.returncode, f"these tests need commit {COMMIT}; run `git fetch --unshallow`"
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(folder)
        self._environment = os.environ | {"PYTHONPATH": ":".join(str(folder / name) for name in _FOLDERS)}

    def _command(self, tool, *arguments):
        return [sys.executable, "-Pc", f"from {_PACKAGES[tool]}.cli import main; main()", *map(str, arguments)]

    def run(self, tool, *arguments, **options):
        return run(*self._command(tool, *arguments), env=self._environment, **options)

    def load(self, code_path, switch_id, namespace, devices, *options, check=True):
        ports = [word for device in devices for word in ("--dev", device)]
        return self.run(
            "agent", "load", code_path, "--id", switch_id, "--netns", namespace, *ports, *options, check=check
        )

    @contextmanager
    def decoder(self, code_path, namespace, device):
        """Yields a list, which holds the events afterwards."""
        command = self._command("decoder", "run", code_path, "--netns", namespace, "--dev", device, "--json")
        events = []
        with subprocess.Popen(
            command, env=self._environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as process:
            try:
                assert b"ready" in process.stdout.readline()
                yield events
            finally:
                process.terminate()
                events += map(json.loads, process.stdout)
