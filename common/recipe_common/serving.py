"""A Prometheus endpoint."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, Metric, start_http_server

from recipe_common.errors import RecipeError, UsageError

Collect = Callable[[], Iterable[Metric]]


class _Collector:
    def __init__(self, collect: Collect) -> None:
        self._collect = collect

    def collect(self) -> Iterable[Metric]:
        return self._collect()


def registry_of(collect: Collect) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Collector(collect))
    return registry


def parse_listen(text: str) -> tuple[str, int]:
    """A bare port means loopback."""
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]:|([0-9.]+):|:?)([0-9]{1,5})", text)
    if not match or int(match[3]) > 0xFFFF:
        raise UsageError(f"cannot listen on {text!r}; write it like 9464, 0.0.0.0:9464 or [::1]:9464")
    return match[1] or match[2] or "127.0.0.1", int(match[3])


@contextmanager
def serving_metrics(listen: str, collect: Collect) -> Iterator[str]:
    """Serve from a thread, and yield the URL."""
    host, port = parse_listen(listen)
    try:
        server, _ = start_http_server(port, host, registry_of(collect))
    except (OSError, UnicodeError) as error:
        raise RecipeError(f"cannot listen on {listen}: {error}; choose another address or port") from None
    try:
        yield f"http://{f'[{host}]' if ':' in host else host}:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
