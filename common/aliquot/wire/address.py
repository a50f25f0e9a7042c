"""Where a coordinator listens, and whether a proxy stands in the way."""

import ipaddress
import os
import re
from typing import Annotated

from pydantic import AfterValidator, Field

from aliquot.column import Frozen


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


def proxy_for(host: str, configured: str | None = None) -> str | None:
    """ALIQUOT_PROXY or the configured proxy for any host; https_proxy only away from loopback."""
    chosen = os.environ.get("ALIQUOT_PROXY") or configured
    if not chosen and not is_loopback(host):
        from urllib.request import getproxies, proxy_bypass

        chosen = None if proxy_bypass(host) else getproxies().get("https")
    if not chosen:
        return None
    return chosen if "://" in chosen else f"http://{chosen}"
