"""Sending through Apprise. Run as a program, it sends the messages on its standard input.

A daemon sends in such a process, which it can stop at any moment, and whose memory and log are not its own.
"""

import json
import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Apprise's words can quote a URL or a server's answer, so only these are passed on.
_CAUSES = {
    r"error=(401|403)\b|\b53[05]\b": "The login was refused. Check the user and the password or token.",
    r"error=\d{3}\b": "The server answered with an error. Check the path.",
    r"certificate verify": "The server's certificate is not trusted. Check the host's name.",
    r"\[SSL|STARTTLS": "TLS could not be set up. Check the port, and the s at the end of the scheme.",
    r"Name or service|name resolution|nodename nor": "The host's name does not resolve. Check it.",
    r"Connection refused": "Nothing listens there. Check the host and the port.",
    r"timed out": "The server did not answer in time. Check the host, the port and any firewall.",
}
_OTHER_CAUSE = (
    "The server did not take the message. Check the URL, and that the sender and recipient are allowed."
)


class _Listener(logging.Handler):
    said = ""

    def emit(self, record: logging.LogRecord) -> None:
        if re.match(r"Socket Exception|Failed to send", text := record.getMessage()):
            self.said += text + "\n"


@contextmanager
def _apprise(url: str) -> Iterator[tuple[Any, _Listener]]:
    import apprise

    logger, listener = logging.getLogger("apprise"), _Listener()
    logger.propagate = False
    logger.setLevel(logging.DEBUG)
    logger.addHandler(listener)
    try:
        # Without these, a chat service would be told to fetch Apprise's pictures from another host.
        pictures: dict[str, Any] = {"image_url_mask": "", "image_url_logo": "", "app_url": ""}
        asset = apprise.AppriseAsset(app_id="Aliquot", app_desc="Aliquot", async_mode=False, **pictures)
        services = apprise.Apprise(asset=asset)
        if service := apprise.Apprise.instantiate(url, asset):
            services.add(service)
        yield services, listener
    finally:
        logger.removeHandler(listener)


def is_known(url: str) -> bool:
    with _apprise(url) as (services, _):
        return len(services) > 0


def deliver(url: str, subject: str, body: str) -> str:
    """Why the message was not delivered, or nothing if it was."""
    with _apprise(url) as (services, listener):
        if services.notify(body, subject, body_format="text"):
            return ""
    return next((cause for sign, cause in _CAUSES.items() if re.search(sign, listener.said)), _OTHER_CAUSE)


def _main() -> None:
    """Prints each outcome as soon as it is known. A destination that has failed is not tried again."""
    failed: dict[str, str] = {}
    for url, subject, body in json.load(sys.stdin):
        failed[url] = failed.get(url) or deliver(url, subject, body)
        print(failed[url], flush=True)


if __name__ == "__main__":
    _main()
