"""The tunnels that a code's switches look into, each as a text such as `vxlan:4789` or `gre`."""

import re
from collections.abc import Iterable, Sequence

from recipe_common.errors import UsageError

KINDS = ("vxlan", "geneve", "ipip", "gre")  # tunnel.h numbers them from 1.
USUAL_PORTS = {"vxlan": 4789, "geneve": 6081}
MOST_TUNNELS = 8


def _parse(text: str) -> str:
    kind, has_port, port = text.strip().lower().partition(":")
    if kind not in KINDS:
        raise UsageError(f"unknown tunnel {text[:40]!r}; choose vxlan[:PORT], geneve[:PORT], ipip or gre")
    if kind not in USUAL_PORTS:
        if has_port:
            raise UsageError(f"{kind} has no port; write just `{kind}`")
        return kind
    if has_port and not (re.fullmatch(r"[0-9]{1,5}", port) and 1 <= int(port) <= 0xFFFF):
        raise UsageError(f"{port[:40]!r} is no UDP port; write it like {kind}:{USUAL_PORTS[kind]}")
    return f"{kind}:{int(port) if has_port else USUAL_PORTS[kind]}"


def ports_of(tunnels: Sequence[str], kind: str) -> list[int]:
    return [int(one.partition(":")[2]) for one in tunnels if one.startswith(f"{kind}:")]


def parse_tunnels(texts: Iterable[str]) -> tuple[str, ...]:
    """In one order and spelling, so that equal lists give one fingerprint."""
    tunnels = tuple(sorted(set(map(_parse, [texts] if isinstance(texts, str) else texts))))
    if len(tunnels) > MOST_TUNNELS:
        raise UsageError(f"a code takes {MOST_TUNNELS} tunnels at most; leave some out")
    if shared := set(ports_of(tunnels, "vxlan")) & set(ports_of(tunnels, "geneve")):
        raise UsageError(f"port {min(shared)} is given for both vxlan and geneve; choose one")
    return tunnels
