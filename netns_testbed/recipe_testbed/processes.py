"""Our own commands as a testbed's processes. They carry its mark, so `down` ends them."""

import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from recipe_common.errors import RecipeError
from recipe_ebpf.compiler import CACHE_VARIABLE

_START_SECONDS = 300  # The very first start compiles the decoder.


class Home(NamedTuple):
    """Where a testbed's processes keep their files, and the environment that marks them as its own."""

    folder: Path
    environment: dict[str, str]


class Process:
    def __init__(self, home: Home, name: str, *arguments: object) -> None:
        self._name, self._log = name, home.folder / f"{name}.log"
        with open(self._log, "wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-Pm", *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                env={CACHE_VARIABLE: str(home.folder / "compiled")} | home.environment,
                start_new_session=True,
            )

    def wait_for(self, pattern: str) -> str:
        deadline = time.monotonic() + _START_SECONDS
        while not (found := re.search(pattern, self._log.read_text())):
            if self.process.poll() is not None or time.monotonic() > deadline:
                last = (self._log.read_text().splitlines() or ["it gave no reason"])[-1]
                raise RecipeError(f"the testbed's {self._name} did not start: {last.removeprefix('error: ')}")
            time.sleep(0.05)
        return found[0]
