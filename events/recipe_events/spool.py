"""Events on disk until a collector has them. Any step may be cut short by `kill -9`, and none loses a whole line.

Lines go to the end of a plain file. That is closed, compressed, sent and deleted, oldest first.
A file's name is its number, then any label that its lines came with, and then its form.
"""

import fcntl
import os
import threading
import time
from contextlib import suppress
from pathlib import Path

from isal import igzip

from recipe_common.errors import RecipeError
from recipe_common.files import write_atomically

BATCH_BYTES = 4 << 20
_PLAIN, _PACKED = ".v1.jsonl", ".v1.jsonl.gz"  # With the version of this layout.


def label_of(path: Path) -> str:
    return path.name.removesuffix(_PACKED).removesuffix(_PLAIN).partition(".")[2]


def _name(number: int | str, label: str, form: str) -> str:
    return f"{number:>016}{'.' * bool(label)}{label}{form}"


class Spool:
    """One thread adds, and another does the rest."""

    def __init__(self, folder: Path, most_bytes: int, owner: str = "decoder", setting: str = "--spool") -> None:
        """The last two are for its errors."""
        self.folder, self._most_bytes = folder, most_bytes
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._claim = os.open(folder, os.O_RDONLY)
            fcntl.flock(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            for draft in folder.glob(".*.tmp"):
                draft.unlink()
        except BlockingIOError:
            raise RecipeError(
                f"another {owner} uses the spool {folder}; give this one its own with {setting}"
            ) from None
        except OSError as error:
            raise RecipeError(
                f"cannot use the spool {folder}: {error.strerror}; choose another with {setting}"
            ) from None
        self._lock = threading.Lock()
        self._sizes = {path: path.stat().st_size for end in (_PLAIN, _PACKED) for path in folder.glob(f"[0-9]*{end}")}
        self._next = 1 + max((int(path.name.split(".")[0]) for path in self._sizes), default=0)
        self._open: tuple[Path, int] | None = None
        self.size, self.dropped = sum(self._sizes.values()), 0

    def _close(self) -> None:
        if self._open:
            os.close(self._open[1])
        self._open = None

    def _append(self, lines: bytes, label: str) -> int:
        """Returns how many bytes went in."""
        if self._open and label_of(self._open[0]) != label:
            self._close()
        if not self._open:
            path, self._next = self.folder / _name(self._next, label, _PLAIN), self._next + 1
            self._open, self._sizes[path] = (path, os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)), 0
        path, handle = self._open
        written = os.write(handle, lines)
        self._sizes[path] += written
        self.size += written
        if written < len(lines) or self._sizes[path] >= BATCH_BYTES:
            self._close()
        return written

    def add(self, lines: bytes, label: str = "") -> None:
        """What does not fit, in the spool or on its disk, is dropped and counted."""
        with self._lock:
            fitting, written = lines[: lines.rfind(b"\n", 0, max(self._most_bytes - self.size, 0)) + 1], 0
            with suppress(OSError):
                written = self._append(fitting, label) if fitting else 0
            self.dropped += lines.count(b"\n", written)

    def _forget(self, path: Path) -> None:
        path.unlink(missing_ok=True)
        with self._lock:
            self.size -= self._sizes.pop(path, 0)

    def seal(self) -> None:
        """Compress all that has been added. On a full disk it stays as it is, and can be sent all the same."""
        with self._lock:
            self._close()
            plain = sorted(path for path in self._sizes if path.name.endswith(_PLAIN))
        for path in plain:
            packed, data = path.with_name(f"{path.name}.gz"), self.read(path)
            with suppress(RecipeError):
                write_atomically(packed, data)
                with self._lock:
                    self.size += len(data) - self._sizes.get(packed, 0)
                    self._sizes[packed] = len(data)
                self._forget(path)

    def oldest(self, most_bytes: int) -> list[Path]:
        """At least one if there is any. They share a label, and their compressed forms can be joined into one batch."""
        with self._lock:
            waiting = sorted(item for item in self._sizes.items() if not self._open or item[0] != self._open[0])
        chosen: list[Path] = []
        for path, _ in waiting:
            most_bytes -= self._unpacked_size(path)
            if chosen and (most_bytes < 0 or label_of(path) != label_of(chosen[0])):
                break
            chosen.append(path)
        return chosen

    @staticmethod
    def _unpacked_size(path: Path) -> int:
        with suppress(OSError), open(path, "rb") as stream:
            if path.name.endswith(_PLAIN):
                return stream.seek(0, os.SEEK_END)
            stream.seek(-4, os.SEEK_END)
            return int.from_bytes(stream.read(), "little")
        return 0

    @staticmethod
    def read(path: Path) -> bytes:
        """Compressed, and without a last line that was cut off."""
        try:
            data = path.read_bytes()
        except FileNotFoundError:
            return b""
        # zlib would take longer than the decoding did.
        return data if path.name.endswith(_PACKED) else igzip.compress(data[: data.rfind(b"\n") + 1], 1, mtime=0)

    def relabel(self, path: Path, label: str) -> Path:
        form = _PACKED if path.name.endswith(_PACKED) else _PLAIN
        renamed = path.with_name(_name(path.name.split(".")[0], label, form))
        if renamed != path:
            with suppress(FileNotFoundError):
                path.replace(renamed)
            with self._lock:
                self.size -= self._sizes.get(renamed, 0)
                self._sizes[renamed] = self._sizes.pop(path)
        return renamed

    def remove(self, paths: list[Path]) -> None:
        for path in paths:
            self._forget(path)

    def _place_for_refused(self, ending: str) -> Path:
        """Where they stay until someone has looked at them. Past a tenth of the spool's size, the oldest go."""
        kept, room = sorted(self.folder.glob("refused-*"), reverse=True), self._most_bytes // 10
        for path in kept:
            if (room := room - path.stat().st_size) < 0:
                path.unlink()
        return self.folder / f"refused-{time.time_ns()}{ending}"

    def set_aside(self, path: Path) -> Path:
        kept = path.replace(self._place_for_refused(path.name[path.name.index(".jsonl") :]))
        self._forget(path)
        return kept

    def keep_refused(self, lines: bytes) -> Path:
        write_atomically(kept := self._place_for_refused(".jsonl"), lines)
        return kept

    def close(self) -> None:
        with self._lock:
            self._close()
        os.close(self._claim)
