"""A `recipe-decoder run` of its own, which learns nothing but the code file and the packets."""

import json
import os
import select
import shlex
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, Any

from recipe_common.errors import RecipeError
from recipe_ebpf.kernel.netns import entered
from recipe_ebpf.kernel.syscall import libc

_DECODER = sys.executable, "-Pm", "recipe_decoder"
_START_SECONDS = 300  # The very first start compiles the engine.
_PR_SET_PDEATHSIG = 1


class DecoderProcess:
    def __init__(self, process: "subprocess.Popen[bytes]", log: IO[bytes]) -> None:
        assert process.stdout is not None
        self.process, self._log, self._output = process, log, process.stdout.fileno()
        self._partial = b""
        self._ended = False

    def log(self) -> str:
        return os.pread(self._log.fileno(), 1 << 16, 0).decode(errors="replace")

    def _read(self, seconds: float) -> list[dict[str, Any]]:
        waiting = select.poll()
        waiting.register(self._output)
        if not waiting.poll(1000 * seconds):
            return []
        data = os.read(self._output, 1 << 20)
        self._ended = not data
        *lines, self._partial = (self._partial + data).split(b"\n")
        return list(map(json.loads, lines))

    def _failure(self) -> RecipeError:
        lines = self.log().splitlines() or ["it gave no reason"]
        return RecipeError(f"the decoder failed: {lines[-1].removeprefix('error: ')}")

    def poll(self, seconds: float) -> list[dict[str, Any]]:
        """The events that come first, waiting that long for any."""
        events = self._read(seconds)
        if self._ended:
            raise self._failure()
        return events

    def stop(self) -> list[dict[str, Any]]:
        """The last events, including those of the flows that stopping ends."""
        self.process.terminate()
        events = []
        while not self._ended:
            events += self._read(1)
        if self.process.wait():
            raise self._failure()
        return events


@contextmanager
def decoder_process(
    namespace: str, arguments: Sequence[str], environment: Mapping[str, str] | None = None
) -> Iterator[DecoderProcess]:
    """Yields once the decoder is ready."""
    with tempfile.TemporaryFile() as log:
        with entered(namespace):
            process = subprocess.Popen(
                [*_DECODER, "run", "--json", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                env=environment,
                preexec_fn=lambda: libc.prctl(_PR_SET_PDEATHSIG, signal.SIGTERM),
            )
        with process:
            try:
                decoder = DecoderProcess(process, log)
                if not decoder.poll(_START_SECONDS):
                    raise RecipeError(
                        f"the decoder did not start in {_START_SECONDS} s. It compiles at its first start, "
                        f"which is slow on a busy machine; run `sudo {shlex.join(_DECODER)} prepare`, then try again"
                    )
                yield decoder
            finally:
                process.terminate()
