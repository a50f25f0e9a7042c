"""What a site and a coordinator both need of SQLite and PostgreSQL."""

import re
import sqlite3
from urllib.parse import urlencode

from aliquot.errors import AliquotError

MIN_SQLITE_VERSION = (3, 34)
"""That of RHEL 9. No statement may need a newer one, or an optional extension."""
PSYCOPG_OPTIONS = {"prepare_threshold": None}
"""PgBouncer lends one session to many clients, which would run each other's prepared statements."""

_URL = re.compile(r"(postgres[\w+]*://(?:[^@]*@)?)([^@/?]*)(/[^?]*)?(?:\?(.*))?")
_HOST = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]]+))(?::([0-9]+))?")


def check_sqlite_version() -> None:
    if sqlite3.sqlite_version_info < MIN_SQLITE_VERSION:
        raise AliquotError(
            f"Aliquot needs SQLite {'.'.join(map(str, MIN_SQLITE_VERSION))} or newer, and this Python has "
            f"{sqlite3.sqlite_version}. Upgrade the system's SQLite, or install Aliquot under a Python that "
            "brings its own, such as one from `uv python install`."
        )


def with_hosts_as_options(url: str) -> str:
    """SQLAlchemy reads libpq's HOST:PORT,HOST:PORT only as options. Any other URL is left as it is."""
    if not (parts := _URL.fullmatch(url)):
        return url
    start, address, database, options = parts.groups("")
    found = [_HOST.fullmatch(each) for each in address.split(",")]
    hosts = [host for host in found if host]
    is_readable = ":" not in address.rpartition(",")[0] and "[" not in address
    if len(found) == 1 or len(hosts) < len(found) or is_readable:
        return url
    listed = {
        "host": ",".join(host[1] or host[2] for host in hosts),
        "port": ",".join(host[3] or "5432" for host in hosts),
    }
    return f"{start}{database or '/'}?{urlencode(listed)}{options and '&'}{options}"
