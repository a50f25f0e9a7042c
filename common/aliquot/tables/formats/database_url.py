"""A database's URL: the form that is stored, the part that may be shown, and the secrets in it."""

import re
from importlib.util import find_spec
from pathlib import Path

import sqlalchemy as sa
from sqlalchemy.exc import SQLAlchemyError

from aliquot.databases import with_hosts_as_options
from aliquot.errors import TableError

# Options that say where the database is. Any other might hold a secret.
_ADDRESS_OPTIONS = ("host", "port", "dbname", "service")
_SECRET_NAME = r"pass|pwd|secret|token|key"
_SECRET_PAIR = re.compile(
    rf"""(?:{_SECRET_NAME})\w*\s*=\s*(?:\{{((?:[^}}]|\}}\}})*)\}}|'([^']*)'|"([^"]*)"|([^;]*))""",
    re.IGNORECASE,
)


def parse_url(location: str) -> sa.URL:
    try:
        url = sa.make_url(with_hosts_as_options(location))
    except (SQLAlchemyError, ValueError):
        url = None
    if url is None or _address_may_hold_secret(url, location):
        raise TableError(
            "The database URL is malformed. Write it as postgresql://USER:PASSWORD@HOST/DATABASE, "
            "mariadb://USER:PASSWORD@HOST/DATABASE or sqlite:///PATH, with %40 for any @ in the user or the "
            "password. An ODBC string goes, percent-encoded, after mssql+pyodbc:///?odbc_connect=."
        )
    return url


def _address_may_hold_secret(url: sa.URL, location: str) -> bool:
    if url.get_backend_name() == "sqlite":
        return bool(re.search(r";\s*(?:password|pwd)\s*=", url.database or "", re.IGNORECASE))
    options = (value for key in _ADDRESS_OPTIONS for value in url.normalized_query.get(key, ()))
    address = "".join([url.host or "", url.database or "", *options])
    # With an unescaped @ in it, part of a password would pass for the address.
    stray_at = location.count("@") > 1 or "@" in (url.database or "")
    return stray_at or bool(_SECRET_PAIR.search(address + (url.username or "")))


def normal_url(location: str) -> str:
    """The URL to store: with the driver that is installed, and a SQLite path that is absolute."""
    url = parse_url(location)
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    if url.drivername in ("mysql", "mariadb") and not find_spec("MySQLdb"):
        url = url.set(drivername=f"{url.drivername}+pymysql")
    if url.get_backend_name() == "sqlite":
        url = url.set(database=str(Path(url.database or "").expanduser().absolute()))
    return url.render_as_string(hide_password=False)


def sqlite_url(path: Path) -> str:
    return sa.URL.create("sqlite", database=str(path)).render_as_string()


def public_url(location: str) -> str:
    """The database's address alone."""
    url = parse_url(location)
    if url.get_backend_name() == "sqlite":
        return f"sqlite:///{Path(url.database or '').resolve()}"
    options = {key: value for key, value in url.query.items() if key in _ADDRESS_OPTIONS}
    host = url.host.lower() if url.host else None
    return str(sa.URL.create(url.get_backend_name(), None, None, host, url.port, url.database, options))


def without_secrets(message: str, url: sa.URL) -> str:
    """A driver's message, which may repeat a password or a whole connection string."""
    secrets = [url.password or ""]
    for key, values in url.normalized_query.items():
        for value in values:
            secrets += [value] if re.search(_SECRET_NAME, key, re.IGNORECASE) else []
            secrets += ["".join(forms).strip() for forms in _SECRET_PAIR.findall(value)]
    forms = {form for secret in secrets for form in (secret, secret.replace("}}", "}"), repr(secret)[1:-1])}
    for secret in sorted(filter(None, forms), key=len, reverse=True):
        message = message.replace(secret, "***")
    return message
