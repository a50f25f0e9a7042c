"""`aliquot release`: what a curator does to releases and their readers, straight on the database."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json, StudyName, parse_duration
from aliquot.cli.output import print_json, print_note, print_table
from aliquot.errors import AliquotError

if TYPE_CHECKING:
    from aliquot_server.home import CoordinatorHome
    from aliquot_server.store.database import Connection

app = typer.Typer(
    no_args_is_help=True,
    help="List and withdraw releases, and say who may download them (curator).\n\n"
    "Example: aliquot release list --home hub",
)

AnyStudy = Annotated[str | None, typer.Argument(metavar="[STUDY]", help="Only this study.")]
Holders = Annotated[list[str], typer.Argument(metavar="NAME...", help="Researchers, or guests with a token.")]
Version = Annotated[int | None, typer.Option(metavar="N", min=1, help="Only this version.")]

_MAX_STUDIES = 1_000
_WHO = {
    "public": "anyone who can reach the web site",
    "invited": "every researcher whom you have invited or given a token",
    "listed": "only the researchers granted it",
}


@contextmanager
def _opened(home: Path, *, write: bool = False) -> Iterator[tuple["CoordinatorHome", "Connection"]]:
    from aliquot_server.home import CoordinatorHome

    coordinator = CoordinatorHome.open(home)
    with (
        closing(coordinator.database) as database,
        database.write() if write else database.read() as connection,
    ):
        yield coordinator, connection


def _report(key: str, records: Sequence[Mapping[str, object]], as_json: bool, **more: object) -> None:
    def shown(value: object) -> object:
        if not isinstance(value, dt.datetime):
            return value
        return value.isoformat(timespec="seconds") if as_json else f"{value:%Y-%m-%d %H:%M}"

    records = [{name: shown(value) for name, value in record.items()} for record in records]
    if as_json:
        print_json({key: records, **more})
    elif records:
        print_table(
            [name.replace("_", " ") for name in records[0]], [list(each.values()) for each in records]
        )
    else:
        print(f"There are no {key} yet.")


@app.command("list")
def list_releases(study: AnyStudy = None, home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """List every version, and the CA's fingerprint for readers.

    Example: aliquot release list --home hub
    """
    from aliquot.wire.certificates import fingerprint
    from aliquot_server.store import releases, studies

    with _opened(home) as (coordinator, connection):
        rows = (
            [studies.with_releases(connection, study)]
            if study
            else studies.list_studies(connection, _MAX_STUDIES)
        )
        records = [
            {
                **each.manifest.model_dump(include={"study", "version", "rows", "effective_rows", "sites"}),
                "access": row.access,
                "released": each.manifest.released_at,
                "withdrawn": each.withdrawn_at,
            }
            for row in rows
            for each in releases.versions_of(connection, row.id)
        ]
    url, authority = coordinator.config.public_web_url, fingerprint(coordinator.authority.certificate)
    _report("releases", records, as_json, url=url, fingerprint=authority)
    if not as_json:
        print(f"\nWeb site: {url}\nCA fingerprint: {authority}")


@app.command()
def withdraw(
    study: StudyName,
    version: Version = None,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Shown to those who ask for it.")] = "",
    undo: Annotated[bool, typer.Option("--undo", help="Offer it again, unchanged.")] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Stop offering a study's releases: every version so far, or one. Copies already made are not recalled.

    Example: aliquot release withdraw stroke --version 1 --reason "One site used the wrong units" --home hub
    """
    from aliquot.release.manifest import RECEIPTS
    from aliquot_server.store import releases, studies

    reason = releases.checked_reason(reason)
    with _opened(home, write=True) as (_, connection):
        # Locked, since a follow-up's version takes over a withdrawal.
        row = studies.with_releases(connection, study, lock=True)
        found = releases.find(connection, row, version)
        chosen = [found] if version else releases.versions_of(connection, row.id)[::-1]
        # One that is withdrawn already keeps its date and its reason.
        changed = [each.id for each in chosen if undo or each.withdrawn_at is None]
        releases.set_withdrawn(connection, changed, None if undo else reason)
        alike = [
            str(each.manifest.version)
            for each in releases.versions_of(connection, row.id)[::-1]
            if not each.withdrawn_at and each.manifest.files[RECEIPTS] == found.manifest.files[RECEIPTS]
        ]
    if alike and not undo:
        print_note(f"Note: version {', '.join(alike)} is still offered, and is made from the same samples.")
    numbers = [each.manifest.version for each in chosen]
    if as_json:
        print_json({"study": study, "versions": numbers, "withdrawn": not undo})
    else:
        done = "Offered again" if undo else "Withdrawn"
        print(f"{done}: {study}, version {', '.join(map(str, numbers))}.")


@app.command()
def access(
    study: StudyName,
    level: Annotated[str | None, typer.Argument(metavar="[public|invited|listed]")] = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Show or set who may see a study.

    public: anyone. invited (the default): every researcher. listed: only those granted it.

    Example: aliquot release access stroke public --home hub
    """
    from aliquot_server.store import access as access_store
    from aliquot_server.store import studies
    from aliquot_server.store.schema import Access

    if level is not None and level not in _WHO:
        raise AliquotError(f"There is no access {level!r}. Choose one of: {', '.join(_WHO)}.")
    with _opened(home, write=level is not None) as (_, connection):
        if level is not None:
            access_store.set_access(connection, studies.with_releases(connection, study).id, Access(level))
        _show_access(connection, study, as_json)


@app.command()
def grant(study: StudyName, names: Holders, home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """Put researchers on a study's list. It counts while the study's access is `listed`.

    Example: aliquot release grant stroke statistics-unit --home hub
    """
    from aliquot_server.store import access as access_store
    from aliquot_server.store import members, studies, tokens

    with _opened(home, write=True) as (_, connection):
        row = studies.with_releases(connection, study)
        for name in names:
            tokens.check_holder(name)
            member = members.find(connection, name)
            if member is not None and member.role == "site":
                raise AliquotError(f"{name!r} is a site, which cannot be granted a study. Name a researcher.")
            if member is None and not tokens.list_tokens(connection, name):
                print_note(f"Note: nobody has joined or holds a token as {name!r} yet.")
            access_store.grant(connection, row.id, name)
        _show_access(connection, study, as_json)


@app.command()
def ungrant(study: StudyName, names: Holders, home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """Take researchers off a study's list.

    Example: aliquot release ungrant stroke statistics-unit --home hub
    """
    from aliquot_server.store import access as access_store
    from aliquot_server.store import studies, tokens

    with _opened(home, write=True) as (_, connection):
        row = studies.with_releases(connection, study)
        for name in dict.fromkeys(names):
            tokens.check_holder(name)
            if not access_store.end_grant(connection, row.id, name):
                raise AliquotError(f"{name!r} is not on the list. `aliquot release access` shows who is.")
        _show_access(connection, study, as_json)


def _show_access(connection: "Connection", study: str, as_json: bool) -> None:
    from aliquot_server.store import access as access_store
    from aliquot_server.store import studies

    row = studies.with_releases(connection, study)
    granted = access_store.granted(connection, row.id)
    if as_json:
        print_json({"study": study, "access": row.access, "granted": granted})
        return
    print(f"{study} is {row.access}: curators and {_WHO[row.access]} may download it.")
    if granted or row.access == "listed":
        when = "" if row.access == "listed" else " (of no effect unless its access is set to listed)"
        print(f"Granted{when}: {', '.join(granted) or 'nobody yet; use `aliquot release grant`'}.")


@app.command()
def token(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A member, or any other name for a guest.")],
    valid_for: Annotated[str, typer.Option(metavar="TIME", help="How long it lasts, up to 365d.")] = "30d",
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Issue a token for a browser, curl or `aliquot download`. It is shown once.

    A guest reads as an invited researcher. The name `curator` opens the curator's pages.

    Example: aliquot release token statistics-unit --valid-for 90d --home hub
    """
    from aliquot_server.home import new_token
    from aliquot_server.store import tokens

    life = parse_duration(valid_for, "--valid-for")
    with _opened(home, write=True) as (coordinator, connection):
        issued = tokens.issue(connection, new_token(coordinator), name, life)
    url, expires = coordinator.config.public_web_url, issued.expires_at.replace(microsecond=0)
    if as_json:
        print_json({"token": issued.text, "id": issued.id, "expires": expires.isoformat(), "url": url})
        return
    print(issued.text)
    print_note(f"Token {issued.id}, for {name}, signs in at {url} until {expires:%Y-%m-%d %H:%M} UTC.")


@app.command("tokens")
def list_tokens(home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """List the tokens issued, without their secrets.

    Example: aliquot release tokens --home hub
    """
    from aliquot_server.store import tokens

    with _opened(home) as (_, connection):
        records = [
            {
                "id": row.id,
                "holder": row.holder,
                "role": row.role if row.holder_enrolled_at else "guest",
                "state": tokens.state_of(row),
                "issued": row.issued_at,
                "expires": row.expires_at,
            }
            for row in tokens.list_tokens(connection)
        ]
    _report("tokens", records, as_json)


@app.command()
def revoke(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Every token of this holder.")] = None,
    token_id: Annotated[int | None, typer.Option("--id", metavar="N", min=1, help="One token.")] = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """End tokens, with their sessions and downloads. To shut out a member, use `aliquot server revoke`.

    Example: aliquot release revoke statistics-unit --home hub
    """
    from aliquot_server.store import tokens

    if (name is None) == (token_id is None):
        raise AliquotError("Give either a holder's name or --id. `aliquot release tokens` lists both.")
    with _opened(home, write=True) as (_, connection):
        count = tokens.revoke(connection, holder=name, token_id=token_id)
    if as_json:
        print_json({"revoked": count})
    else:
        print(f"Revoked {count} token{'s' * (count != 1)}.")


@app.command("downloads")
def list_downloads(
    study: AnyStudy = None,
    limit: Annotated[int, typer.Option(metavar="N", min=1, max=1_000_000, help="How many to show.")] = 100,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Show who downloaded what, newest first. Times are in UTC.

    Example: aliquot release downloads stroke --home hub
    """
    from aliquot_server.store import downloads, studies

    with _opened(home) as (_, connection):
        study_id = studies.with_releases(connection, study).id if study else None
        records = [
            {
                "time": row.started_at,
                "study": row.study,
                "version": row.version,
                "file": row.file,
                "holder": row.holder,
                "credential": row.credential,
                "complete": row.finished_at is not None,
            }
            for row in downloads.recent(connection, limit, study_id)
        ]
    _report("downloads", records, as_json)
