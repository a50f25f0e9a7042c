"""Where a coordinator listens, and whether a proxy stands in the way."""

import base64
import ipaddress
import os
import re
from contextlib import suppress
from typing import Annotated
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import AfterValidator, Field

from aliquot.errors import AliquotError
from aliquot.frozen import Frozen


def check_host(host: str) -> str:
    name = r"(?=.{1,253}$)[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*"
    if not (is_address(host) or re.fullmatch(name, host)):
        raise ValueError("must be a host name or an IP address, with no scheme or port")
    return host


Host = Annotated[str, AfterValidator(check_host)]
Port = Annotated[int, Field(ge=1, le=65_535)]


class Address(Frozen):
    host: Host
    port: Port

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _is_listed(host: str, no_proxy: str) -> bool:
    """The forms that urllib lacks. As in curl, a name is not looked up to see whether it is in a range."""
    for entry in re.split(r"[\s,;]+", no_proxy.lower()):
        if entry == "*" or (entry.startswith("*.") and host.lower().endswith(entry[1:])):
            return True
        with suppress(ValueError):
            if ipaddress.ip_address(host) in ipaddress.ip_network(re.sub(r"[][]", "", entry), strict=False):
                return True
    return False


def is_address(host: str) -> bool:
    """As opposed to a name."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def proxy_headers(proxy: SplitResult) -> dict[str, str]:
    """Those of a CONNECT request."""
    if not proxy.username:
        return {}
    login = f"{unquote(proxy.username)}:{unquote(proxy.password or '')}"
    return {"Proxy-Authorization": "Basic " + base64.b64encode(login.encode()).decode()}


def chosen_proxy(host: str, configured: str | None = None) -> SplitResult | None:
    """ALIQUOT_PROXY or the configured proxy for any host; https_proxy only away from loopback."""
    proxy = os.environ.get("ALIQUOT_PROXY") or configured
    if not proxy and not is_loopback(host):
        from urllib.request import getproxies, proxy_bypass

        proxies = getproxies()
        is_exempt = proxy_bypass(host) or _is_listed(host, proxies.get("no", ""))
        proxy = None if is_exempt else proxies.get("https")
    if not proxy:
        return None
    # gRPC would quietly go round a proxy that it cannot parse.
    with suppress(ValueError):
        parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        if parts.scheme == "http" and parts.hostname and parts.port and re.fullmatch(r"[!-~]+", proxy):
            return parts
    raise AliquotError(
        "The proxy must be written as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT. "
        "Check --proxy, ALIQUOT_PROXY and https_proxy."
    )


def proxy_for(host: str, configured: str | None = None) -> str | None:
    chosen = chosen_proxy(host, configured)
    return chosen.geturl() if chosen else None
