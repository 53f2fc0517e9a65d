"""Switch IDs as people type them."""

import re
from ipaddress import IPv4Address

from recipe_common.errors import UsageError


def parse_switch_id(text: str) -> int:
    """A decimal or 0x number, or a dotted router ID."""
    text = text.strip()
    if re.fullmatch(r"[0-9]{1,20}", text):
        return int(text)
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", text):
        return int(text, 16)
    try:
        return int(IPv4Address(text))
    except ValueError:
        raise UsageError(f"{text!r} is not a switch ID; write it like 17, 0x11 or 10.0.0.17") from None
