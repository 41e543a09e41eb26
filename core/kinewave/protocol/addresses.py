"""Network addresses as users type them."""

import ipaddress
from urllib.parse import urlsplit

from kinewave.base.errors import KinewaveError


def is_loopback(host: str) -> bool:
    """Tell whether a host name or address is this machine's loopback."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def host_and_port(address: str, flag: str) -> tuple[str, int]:
    """Split HOST:PORT. A port of 0 or * asks for any free one."""
    try:
        parts = urlsplit("//" + (address[:-1] + "0" if address.endswith(":*") else address))
        if parts.hostname and parts.port is not None and not (parts.path or parts.query or parts.username):
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise KinewaveError(f"{flag} needs a host and a port, not {address!r}")
