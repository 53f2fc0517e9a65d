"""Address prefixes as people type them."""

from ipaddress import IPv4Network, IPv6Network, ip_network

from recipe_common.errors import UsageError

Prefix = IPv4Network | IPv6Network


def parse_prefix(text: str) -> Prefix:
    try:
        if not isinstance(text, str) or "%" in text:
            raise ValueError(f"{text!r} is not a network")
        return ip_network(text.strip())
    except ValueError as error:
        raise UsageError(f"bad prefix: {error}; write it like 198.18.0.0/24 or 2001:db8::/32") from None
