"""Where a home's notifications go, kept in HOME/notifications.json. A URL may hold a password."""

import secrets
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field

from aliquot.errors import AliquotError
from aliquot.files import write_private
from aliquot.frozen import Frozen

SETTINGS_FILE = "notifications.json"
MAX_DESTINATIONS = 10


class Destination(Frozen):
    name: str
    url: Annotated[str, Field(repr=False)]
    id: str = Field(default_factory=lambda: secrets.token_hex(8))
    """What the record of sent events calls it."""


class Settings(Frozen):
    format: Literal[1] = 1
    destinations: tuple[Destination, ...] = ()

    @classmethod
    def load(cls, home: Path) -> Self:
        path = home / SETTINGS_FILE
        try:
            return cls.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            return cls()
        except ValueError:
            # Pydantic's words would quote the file.
            raise AliquotError(
                f"{path} is damaged, or from a newer Aliquot. Delete it, and add each destination again."
            ) from None

    def save(self, home: Path) -> None:
        write_private(home / SETTINGS_FILE, self.model_dump_json(indent=2).encode())

    def named(self, name: str) -> Destination:
        for destination in self.destinations:
            if destination.name == name:
                return destination
        # The name is not repeated, since a URL may have been given for it.
        names = ", ".join(each.name for each in self.destinations) or "none"
        raise AliquotError(f"No destination has that name. This home has: {names}.")
