"""The coordinator's settings, kept in HOME/coordinator.toml."""

import os
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

import tomli_w
from pydantic import Field, ValidationError, model_validator

from aliquot.errors import AliquotError
from aliquot.files import write_private
from aliquot.frozen import Frozen, in_words, key_path
from aliquot.toml_file import read_toml
from aliquot.wire.address import Address, Host, Port, is_address, is_loopback

CONFIG_FILE = "coordinator.toml"


class Config(Frozen):
    format: Literal[1] = 1
    host: Host
    """The name that members dial, which goes in invites and in the server's certificate."""
    other_names: tuple[Host, ...] = ()
    port: Port
    enrol_port: Port
    web_port: Port
    enrol_host: Host | None = None
    """The name that enrolment is dialled under, where it is not `host`."""
    public_port: Port | None = None
    """The one port in invites, where a balancer tells `host` and `enrol_host` apart by name."""
    bind: Host | None = None
    """The address to listen on. By default loopback for a loopback `host`, and otherwise every address."""
    database: Annotated[str | None, Field(repr=False)] = None
    """A PostgreSQL URL; ALIQUOT_DATABASE overrides it. By default SQLite, in the home."""
    certificate_days: Annotated[float, Field(gt=0, le=3_650)] = 90
    enrolments_per_second: Annotated[float, Field(gt=0)] = 200
    lease_seconds: Annotated[float, Field(ge=1, le=3_600)] = 15
    """How long after a replica dies another takes over its closing of a round."""
    web_certificate: str | None = None
    web_key: str | None = None
    web_url: Annotated[str | None, Field(pattern=r"^https?://[^\s/?#'\"\\<>]+/?$")] = None
    """The address that browsers use, where a proxy stands in front."""

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if len({self.port, self.enrol_port, self.web_port}) < 3:
            raise ValueError("port, enrol_port and web_port must all differ")
        if (self.web_certificate is None) != (self.web_key is None):
            raise ValueError("give both web_certificate and web_key, or neither")
        if self.public_port:
            self._check_names_differ()
        return self

    def _check_names_differ(self) -> None:
        names = {self.host.lower(), (self.enrol_host or self.host).lower()}
        # A client names no host in its handshake when it dials an IP address.
        if len(names) < 2 or any(map(is_address, names)):
            raise ValueError(
                "public_port needs host and enrol_host to be two different names, not IP addresses"
            )
        web = urlsplit(self.web_url or "")
        if web.hostname in names and (web.port or 443) == self.public_port:
            raise ValueError("on public_port, web_url needs a third name, besides host and enrol_host")

    @classmethod
    def build(cls, fields: dict[str, object], origin: str = "The coordinator's settings") -> Self:
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            problems = "; ".join(
                f"{key_path(detail['loc'])} {in_words(detail, cls)}".strip() for detail in error.errors()
            )
            raise AliquotError(f"{origin} are not valid: {problems}{'.' * (problems[-1] != '?')}") from None

    @classmethod
    def load(cls, home: Path) -> Self:
        path = home / CONFIG_FILE
        if not path.exists():
            raise AliquotError(
                f"{home} is not a coordinator's home. Give the right --home, or run `aliquot server init`."
            )
        return cls.build(read_toml(path, "settings file", AliquotError), f"The settings in {path}")

    def to_toml(self) -> bytes:
        return tomli_w.dumps(self.model_dump(exclude_none=True)).encode()

    def save(self, home: Path) -> None:
        write_private(home / CONFIG_FILE, self.to_toml())

    def replace(self, **changes: object) -> Self:
        return self.build(self.model_dump() | changes)

    def database_url(self, home: Path) -> str:
        return os.environ.get("ALIQUOT_DATABASE") or self.database or sqlite_url(home / "coordinator.db")

    @property
    def bind_host(self) -> str:
        if self.bind:
            return self.bind
        if self.host.lower() == "localhost":
            return "127.0.0.1"
        return self.host if is_loopback(self.host) else "0.0.0.0"

    @property
    def local_address(self) -> Address:
        """How commands on the coordinator's own machine reach it."""
        everywhere = self.bind_host in ("0.0.0.0", "::")
        return Address(host="127.0.0.1" if everywhere else self.bind_host, port=self.port)

    @property
    def public_web_url(self) -> str:
        """Without a certificate or a proxy, the web site is plain HTTP on loopback alone."""
        if self.web_url:
            return self.web_url.rstrip("/")
        if self.web_certificate:
            return f"https://{Address(host=self.host, port=self.web_port)}"
        return f"http://{Address(host=self.web_bind_host, port=self.web_port)}"

    @property
    def web_bind_host(self) -> str:
        return self.bind_host if self.web_certificate or is_loopback(self.bind_host) else "127.0.0.1"


def sqlite_url(path: Path) -> str:
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(path.resolve())).render_as_string()
