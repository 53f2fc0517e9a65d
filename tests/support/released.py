"""A release, taken from the history and run as its own processes."""

import io
import json
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager

from tests.support.commands import REPOSITORY, run

FIRST, SECOND, LAST = "9cf3de1", "8026cd4", "f036cae"
_FOLDERS = {
    FIRST: ("codes", "ebpf", "agent", "decoder"),
    SECOND: ("common", "topology", "codes", "ebpf", "agent", "decoder", "collector"),
    LAST: ("common", "topology", "events", "codes", "ebpf", "agent", "decoder", "collector"),
}


class Released:
    def __init__(self, folder, commit=FIRST):
        git = ["git", "-c", "safe.directory=*", "-C", REPOSITORY, "archive", commit, *_FOLDERS[commit]]
        done = subprocess.run(git, capture_output=True)
        assert not done.returncode, f"these tests need commit {commit}; run `git fetch --unshallow`"
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(folder)
        self.environment = os.environ | {"PYTHONPATH": ":".join(str(folder / name) for name in _FOLDERS[commit])}

    def command(self, tool, *arguments):
        package = "recipe_codes" if tool == "code" else f"recipe_{tool}"
        return [sys.executable, "-Pc", f"from {package}.cli import main; main()", *map(str, arguments)]

    def run(self, tool, *arguments, **options):
        return run(*self.command(tool, *arguments), env=self.environment, **options)

    def load(self, code_path, switch_id, namespace, devices, *options, check=True):
        ports = [word for device in devices for word in ("--dev", device)]
        return self.run(
            "agent", "load", code_path, "--id", switch_id, "--netns", namespace, *ports, *options, check=check
        )

    @contextmanager
    def decoder(self, code_path, namespace, device):
        """Yields a list, which holds the events afterwards."""
        command = self.command("decoder", "run", code_path, "--netns", namespace, "--dev", device, "--json")
        events = []
        with subprocess.Popen(
            command, env=self.environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as process:
            try:
                assert b"ready" in process.stdout.readline()
                yield events
            finally:
                process.terminate()
                events += map(json.loads, process.stdout)
