"""Keys for the file or database that a table comes from. They follow from its address, never from a cell."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from aliquot.errors import TableError

if TYPE_CHECKING:
    from sqlalchemy import URL

    from aliquot.tables import Source

PREFIX = "origin:"

_SAME_SERVER = {"postgres": "postgresql", "mariadb": "mysql"}
_DEFAULT_PORTS = {"postgresql": "5432", "mysql": "3306", "mssql": "1433", "oracle": "1521"}
_THIS_MACHINE = ("", ".", "(local)", "localhost", "127.0.0.1", "::1")
# What drivers call each part of an address among a URL's options, which override the URL's own.
_HOST_OPTIONS = ("host", "server", "dsn", "service", "hostaddr")
_DATABASE_OPTIONS = ("dbname", "database", "db", "service_name")
_POSTGRES_DEFAULTS = ("PGHOST", "PGPORT", "PGDATABASE", "PGUSER")


def keys_of(source: "Source") -> set[str]:
    """Two sources that share one come from the same file or database, whatever their sheets or queries."""
    if file := file_of(source):
        # The path as given too, since a link such as latest.csv is pointed at each new export.
        addresses = [("file", os.path.normpath(file)), ("file", os.path.realpath(file))]
        # Records may lie in a subfolder, or behind links, and be offered from there too.
        addresses += [("file", str(Path(os.path.realpath(path)).parent)) for path in _patient_files(source)]
    else:
        addresses = _server_addresses(_url_of(source))
    encoded = ("\0".join(address).encode(errors="backslashreplace") for address in addresses)
    return {PREFIX + hashlib.sha256(address).hexdigest() for address in encoded}


def file_of(source: "Source") -> Path | None:
    """None for a database on a server."""
    if not source.is_database:
        return Path(source.location)
    url = _url_of(source)
    return Path(url.database or "") if url.get_backend_name() == "sqlite" else None


def is_same_file(one: "Source", other: "Source") -> bool:
    """As things are today. It finds hard links and mounts, which no path shows.

    A file that lies in a folder of OMOP or FHIR records counts as a part of them.
    """
    ours, theirs = file_of(one), file_of(other)
    if not (ours and theirs):
        return False
    pairs = [(ours, theirs)]
    for records, folder, file in ((one, ours, theirs), (other, theirs, ours)):
        if records.data_model and not (one.data_model and other.data_model):
            pairs += [(folder, parent) for parent in file.parents[:2]]
    with suppress(OSError):
        if any(first.samefile(second) for first, second in pairs):
            return True
    return have_a_file_in_common(one, other)


def have_a_file_in_common(one: "Source", other: "Source") -> bool:
    """Whether a file of OMOP or FHIR records is read for both. A vocabulary's does not count."""

    def nodes(source: "Source") -> set[tuple[int, int]]:
        found = set()
        for path in _patient_files(source) or filter(None, [file_of(source)]):
            with suppress(OSError):
                found.add(((state := path.stat()).st_dev, state.st_ino))
        return found

    return bool((_patient_files(one) or _patient_files(other)) and nodes(one) & nodes(other))


def _patient_files(source: "Source") -> list[Path]:
    if source.data_model and not source.is_database:
        from aliquot.cohorts.sources import reader_of

        with suppress(TableError):
            return reader_of(source.data_model).patient_files(source)
    return []


def _url_of(source: "Source") -> "URL":
    from sqlalchemy import make_url

    return make_url(source.location)


def _server_addresses(url: "URL") -> list[tuple[str, str]]:
    """One for each host, without the driver, the login or any other option."""
    kind = _SAME_SERVER.get(url.get_backend_name(), url.get_backend_name())
    options = {key.lower(): ",".join(values) for key, values in url.normalized_query.items()}
    for part in options.pop("odbc_connect", "").split(";"):
        key, _, value = part.partition("=")
        options[key.strip().lower()] = value.strip(" {}")
    hosts = next(filter(None, map(options.get, _HOST_OPTIONS)), url.host or "")
    port = options.get("port") or str(url.port or "")
    database = next(filter(None, map(options.get, _DATABASE_OPTIONS)), url.database or "")
    if kind == "postgresql":
        host, default_port, default_database, user = (os.getenv(name, "") for name in _POSTGRES_DEFAULTS)
        hosts, port = hosts or host, port or default_port
        database = database or default_database or options.get("user") or url.username or user
    if kind == "mssql":
        hosts, _, own_port = hosts.removeprefix("tcp:").partition(",")
        port = own_port.strip() or port
    port = port or _DEFAULT_PORTS.get(kind, "")
    return [(kind, f"{_plain_host(host)} {port} {database.casefold()}") for host in hosts.split(",")]


def _plain_host(host: str) -> str:
    """A socket's folder means this machine too."""
    host = host.strip().lower()
    return "localhost" if host in _THIS_MACHINE or host.startswith("/") else host.rstrip(".")
