"""Working inside a network namespace."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from recipe_common.errors import RecipeError
from recipe_ebpf.kernel.syscall import last_error, libc

FOLDER = Path("/run/netns")
CLONE_NEWNET = 0x40000000
_LOCK_SECONDS = 120


def _join(fd: int) -> None:
    if libc.setns(fd, CLONE_NEWNET):
        raise last_error()


@contextmanager
def returning() -> Iterator[None]:
    """Bring this thread back to its present namespace afterwards."""
    with open("/proc/thread-self/ns/net", "rb") as home:
        try:
            yield
        finally:
            _join(home.fileno())


@contextmanager
def entered(name: str | None) -> Iterator[None]:
    """Move this thread into a namespace, given by name or by absolute path. None stays put.

    A socket stays in the namespace in which it was made.
    """
    if name is None:
        yield
        return
    with returning():
        try:
            target = os.open(FOLDER / name, os.O_RDONLY | os.O_NONBLOCK)
            try:
                _join(target)
            finally:
                os.close(target)
        except PermissionError:
            raise RecipeError(f"may not enter namespace {name!r}; run as root, with CAP_SYS_ADMIN") from None
        except OSError:
            raise RecipeError(f"there is no network namespace {name!r}; `ip netns list` shows them") from None
        yield


def sysctl(name: str) -> Path:
    """The file of a setting under net/, such as "ipv4/ip_forward", for this thread's namespace."""
    return Path("/proc/sys/net", name)


@contextmanager
def locked() -> Iterator[None]:
    """Keep our other commands from changing this thread's namespace meanwhile."""
    deadline = time.monotonic() + _LOCK_SECONDS
    with open("/proc/thread-self/ns/net", "rb") as namespace:
        while True:
            with suppress(BlockingIOError):
                fcntl.flock(namespace, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            if time.monotonic() > deadline:
                raise RecipeError("another command is changing this namespace; let it finish, and try again")
            time.sleep(0.01)
        try:
            yield
        finally:
            fcntl.flock(namespace, fcntl.LOCK_UN)  # Closing is not enough if a child has the descriptor.
