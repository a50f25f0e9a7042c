"""Tokens that name this coordinator."""

from aliquot.release.links import Token
from aliquot.wire.certificates import fingerprint
from aliquot_server.coordinator import Coordinator


def new_token(coordinator: Coordinator) -> Token:
    return Token(coordinator.config.public_web_url, fingerprint(coordinator.authority.certificate))
