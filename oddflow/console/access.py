"""Who may use the console."""

import hmac
import ipaddress
from collections.abc import Mapping
from urllib.parse import urlsplit

from oddflow.flows.model import Runtime


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address("127.0.0.1" if host == "localhost" else host)
    except ValueError:
        return None


def refusal(runtime: Runtime, headers: Mapping[str, str], changes: bool) -> tuple[int, str] | None:
    """The status and the reason with which a request is refused, if it is. Header names are in lower case."""
    token, listening = runtime.status_token.get_secret_value(), _address(runtime.status_host)
    if not token and not (listening and listening.is_loopback):
        return 403, "beyond loopback the console needs runtime.status_token"
    if token and not hmac.compare_digest(
        headers.get("authorization", "").encode(), f"Bearer {token}".encode()
    ):
        return 401, "the token is missing or wrong"
    host = headers.get("host", "")
    try:
        name = urlsplit(f"//{host}").hostname or ""
    except ValueError:
        name = ""
    # Another site can point its own name at this address, but cannot make a browser send an address as the name.
    address = _address(name)
    if not (
        (address and (token or address.is_loopback)) or name in (runtime.status_host, *runtime.status_names)
    ):
        return 403, "this host name is not in runtime.status_names"
    if changes and headers.get("origin", f"http://{host}") not in (f"http://{host}", f"https://{host}"):
        return 403, "changes are not taken from other sites"
    if changes and not headers.get("content-type", "").startswith("application/json"):
        return 415, "send JSON"
    return None
