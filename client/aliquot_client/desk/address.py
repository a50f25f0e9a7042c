"""Where a home's desk listens. Notifications link to it."""

from aliquot_client.ledger import Ledger

HOST = "127.0.0.1"
DEFAULT_PORT = 8460
PORT_NOTE = "desk_port"


def usual_port(ledger: Ledger) -> int:
    return int(ledger.note(PORT_NOTE) or DEFAULT_PORT)


def desk_url(port: int) -> str:
    return f"http://{HOST}:{port}"
