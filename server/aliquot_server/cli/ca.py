"""`aliquot server ca`: replacing the certificate authority."""

from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json
from aliquot.cli.output import print_json, print_note, print_table
from aliquot.wire.certificates import fingerprint
from aliquot_server.cli import open_home, unlock
from aliquot_server.cli.passphrase import PassphraseFile

if TYPE_CHECKING:
    from aliquot_server.home import CoordinatorHome

app = typer.Typer(
    no_args_is_help=True,
    help="Replace the CA, with no member joining again.\n\nExample: aliquot server ca status --home hub",
)

_MAX_LISTED = 100
_COPY = "Copy the folder `authority` to any replica that has its own home, and take a new backup."


@app.command()
def rotate(home: Home = DEFAULT_HOME, as_json: Json = False, passphrase_file: PassphraseFile = None) -> None:
    """Make a new CA. Members move to it when they next connect, and a running coordinator goes on.

    Example: aliquot server ca rotate --home hub
    """
    from aliquot_server import rotation

    coordinator = unlock(open_home(home), passphrase_file)
    rotation.start(coordinator)
    _report(coordinator, as_json)
    print_note(f"{_COPY} An earlier backup cannot serve members that have moved.")


@app.command()
def status(home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """Show each CA's fingerprint, and the members that have not moved to the newest.

    Example: aliquot server ca status --home hub
    """
    _report(open_home(home), as_json)


@app.command()
def finish(
    force: Annotated[bool, typer.Option("--force", help="Even if some members have not moved.")] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
    passphrase_file: PassphraseFile = None,
) -> None:
    """Destroy the old CA's key. The new CA then signs releases, and goes into invites and tokens.

    Example: aliquot server ca finish --home hub
    """
    from aliquot_server import rotation

    coordinator = unlock(open_home(home), passphrase_file)
    rotation.finish(coordinator, force=force)
    _report(coordinator, as_json)
    print_note(f"{_COPY} Earlier backups still hold the old key. Publish the new fingerprint.")


def _report(coordinator: "CoordinatorHome", as_json: bool) -> None:
    from aliquot_server import rotation

    authority = coordinator.authority
    states = {authority.newest.certificate: "new", authority.certificate: "in use"}
    authorities = [
        {"fingerprint": fingerprint(each), "state": states.get(each, "retired")}
        for each in authority.lineage.authorities
    ]
    waiting = [
        {
            "name": row.name,
            "role": row.role,
            "last_seen": row.last_seen_at and row.last_seen_at.isoformat(timespec="seconds"),
            "expires": row.certificate_expires_at.isoformat(timespec="seconds"),
            "software": row.software_version,
        }
        for row in rotation.not_moved(coordinator)
    ]
    if as_json:
        print_json({"rotating": authority.is_rotating, "authorities": authorities, "not_moved": waiting})
        return
    print_table(["CA fingerprint", "State"], (list(each.values()) for each in authorities))
    if waiting:
        print(f"\n{len(waiting):,} member(s) have not moved:")
        headers = ["Name", "Role", "Last seen", "Certificate expires", "Software"]
        print_table(headers, (list(each.values()) for each in waiting[:_MAX_LISTED]))
        if len(waiting) > _MAX_LISTED:
            print("--json lists the rest.")
        print(
            "\nEach moves when it next connects, until its certificate expires, even after `ca finish`. "
            "Aliquot 0.1.0 cannot move. After `ca finish` it cannot renew, or download a new release without "
            "--fingerprint, so it must be upgraded before its certificate expires."
        )
    elif authority.is_rotating:
        print("\nEvery member has moved. End the rotation with `aliquot server ca finish`.")
