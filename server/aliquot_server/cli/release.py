"""`aliquot release`: what a curator does to releases and their readers."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json, StudyName, parse_duration
from aliquot.cli.output import print_json, print_note, print_table
from aliquot_server.audiences import AUDIENCES
from aliquot_server.cli import curator_of

app = typer.Typer(
    no_args_is_help=True,
    help="List and withdraw releases, and say who may download them (curator).\n\n"
    "Example: aliquot release list --home hub",
)

AnyStudy = Annotated[str | None, typer.Argument(metavar="[STUDY]", help="Only this study.")]
Holders = Annotated[list[str], typer.Argument(metavar="NAME...", help="Researchers, or guests with a token.")]
Version = Annotated[int | None, typer.Option(metavar="N", min=1, help="Only this version.")]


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
    found = curator_of(home).releases(study)
    records, url, authority = found["releases"], found["web_url"], found["fingerprint"]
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
    done = curator_of(home).withdraw(study, version, reason=reason, undo=undo)
    numbers, alike = done["versions"], ", ".join(map(str, done["alike"]))
    if alike:
        print_note(f"Note: version {alike} is still offered, and is made from the same samples.")
    if as_json:
        print_json({"study": study, "versions": numbers, "withdrawn": not undo})
    else:
        verb = "Offered again" if undo else "Withdrawn"
        print(f"{verb}: {study}, version {', '.join(map(str, numbers))}.")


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
    _show_access(study, curator_of(home).access(study, level), as_json)


@app.command()
def grant(study: StudyName, names: Holders, home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """Put researchers on a study's list. It counts while the study's access is `listed`.

    Example: aliquot release grant stroke statistics-unit --home hub
    """
    found = curator_of(home).access(study, grant=names)
    for name in found["unknown"]:
        print_note(f"Note: nobody has joined or holds a token as {name!r} yet.")
    _show_access(study, found, as_json)


@app.command()
def ungrant(study: StudyName, names: Holders, home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """Take researchers off a study's list.

    Example: aliquot release ungrant stroke statistics-unit --home hub
    """
    _show_access(study, curator_of(home).access(study, ungrant=names), as_json)


def _show_access(study: str, found: Mapping[str, Any], as_json: bool) -> None:
    level, granted = found["access"], found["granted"]
    if as_json:
        print_json({"study": study, "access": level, "granted": granted})
        return
    print(f"{study} is {level}: curators and {AUDIENCES[level]} may download it.")
    if granted or level == "listed":
        when = "" if level == "listed" else " (of no effect unless its access is set to listed)"
        print(f"Granted{when}: {', '.join(granted) or 'nobody yet; use `aliquot release grant`'}.")


@app.command()
def token(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A member, or any other name for a guest.")],
    valid_for: Annotated[str, typer.Option(metavar="TIME", help="How long it lasts, up to 365d.")] = "30d",
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
    manage: Annotated[
        bool, typer.Option("--manage", help="For a curator: allow changes on the curator's pages.")
    ] = False,
) -> None:
    """Issue a token for a browser, curl or `aliquot download`. It is shown once.

    A guest reads as an invited researcher. A curator's name, such as `curator`, opens the curator's pages.

    Example: aliquot release token statistics-unit --valid-for 90d --home hub
    """
    issued = curator_of(home).issue_token(name, parse_duration(valid_for, "--valid-for"), manage=manage)
    url, expires = issued["url"], issued["expires"].replace(microsecond=0)
    if as_json:
        print_json(issued | {"expires": expires.isoformat()})
        return
    print(issued["token"])
    print_note(f"Token {issued['id']}, for {name}, signs in at {url} until {expires:%Y-%m-%d %H:%M} UTC.")
    if manage:
        print_note("Whoever holds it can act as this curator. Keep it out of scripts and mail.")


@app.command("tokens")
def list_tokens(home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """List the tokens issued, without their secrets.

    Example: aliquot release tokens --home hub
    """
    _report("tokens", curator_of(home).tokens(), as_json)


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
    count = curator_of(home).revoke_tokens(name, token_id=token_id)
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
    _report("downloads", curator_of(home).downloads(study, limit), as_json)
