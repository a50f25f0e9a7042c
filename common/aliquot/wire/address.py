"""Where a coordinator listens, and whether a proxy stands in the way."""

import ipaddress
import os
import re
from contextlib import suppress
from typing import Annotated
from urllib.parse import SplitResult, urlsplit

from pydantic import AfterValidator, Field

from aliquot.errors import AliquotError
from aliquot.frozen import Frozen


def check_host(host: str) -> str:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        if not re.fullmatch(r"(?=.{1,253}$)[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*", host):
            raise ValueError("must be a host name or an IP address, with no scheme or port") from None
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


def chosen_proxy(host: str, configured: str | None = None) -> SplitResult | None:
    """ALIQUOT_PROXY or the configured proxy for any host; https_proxy only away from loopback."""
    proxy = os.environ.get("ALIQUOT_PROXY") or configured
    if not proxy and not is_loopback(host):
        from urllib.request import getproxies, proxy_bypass

        proxy = None if proxy_bypass(host) else getproxies().get("https")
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
