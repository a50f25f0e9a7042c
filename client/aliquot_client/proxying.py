"""Making sure that gRPC uses the proxy that was chosen. Left alone, it may quietly go round it."""

import os
from contextlib import suppress
from urllib.parse import SplitResult, urlsplit

from aliquot.errors import AliquotError
from aliquot.wire.address import proxy_for


def chosen_proxy(host: str, configured: str | None) -> SplitResult | None:
    """Call before opening a channel. Raises AliquotError for a proxy that gRPC would ignore."""
    proxy = proxy_for(host, configured)
    if proxy is None:
        return None
    # gRPC applies no_proxy even to a proxy given by name, unless this is set. `proxy_for` has applied it.
    os.environ["no_grpc_proxy"] = ""  # noqa: SIM112 (gRPC's own spelling)
    with suppress(ValueError):
        parts = urlsplit(proxy)
        if (
            parts.scheme == "http"
            and parts.hostname
            and parts.port
            and proxy.isprintable()
            and " " not in proxy
        ):
            return parts
    raise AliquotError(
        "The proxy must be written as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT. "
        "Check --proxy, ALIQUOT_PROXY and https_proxy."
    )
