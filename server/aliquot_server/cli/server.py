"""`aliquot server`: the coordinator's own home, and its members."""

import contextlib
import datetime as dt
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli.notify import notify_commands
from aliquot.cli.options import DEFAULT_HOME, Home, Json, parse_duration
from aliquot.cli.output import print_json, print_note, print_table
from aliquot.errors import AliquotError
from aliquot.system import refuse_windows
from aliquot.wire.certificates import Role, fingerprint
from aliquot_server.cli import ca, curator_of, open_home, passphrase, unlock
from aliquot_server.cli.passphrase import PassphraseFile

if TYPE_CHECKING:
    from aliquot_server.home import CoordinatorHome

app = typer.Typer(no_args_is_help=True, help="Set up and run a coordinator (curator).")

_MAX_INVITES = 100_000
_MAX_NAMED = 10
_NEW_SOURCES = f"--new-passphrase-file, set {passphrase.NEW_VARIABLE}"
DatabaseUrl = Annotated[
    str | None,
    typer.Option("--database", metavar="URL", help="An empty PostgreSQL database. Default: SQLite."),
]


def _port(help: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(min=1, max=65_533, metavar="PORT", help=help)
    return option


@app.command()
def init(
    host: Annotated[str, typer.Option(help="The name or address that members will dial.")] = "localhost",
    port: Annotated[int, _port("For members. Enrolment and the web site take the next two.")] = 7440,
    enrol_port: Annotated[int | None, _port("Default: --port + 1.")] = None,
    web_port: Annotated[int | None, _port("Default: --port + 2.")] = None,
    bind: Annotated[str | None, typer.Option(help="The address to listen on, if not the default.")] = None,
    other_name: Annotated[list[str] | None, typer.Option(help="Another name for the certificate.")] = None,
    database: DatabaseUrl = None,
    certificate_days: Annotated[float, typer.Option(help="How long certificates last.")] = 90,
    web_certificate: Annotated[Path | None, typer.Option(help="A PEM chain for HTTPS.", exists=True)] = None,
    web_key: Annotated[Path | None, typer.Option(help="Its PEM key.", exists=True)] = None,
    web_url: Annotated[str | None, typer.Option(help="The web site's address behind a proxy.")] = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
    encrypt: Annotated[bool, typer.Option("--encrypt", help="Put a passphrase on the CA's key.")] = False,
    passphrase_file: PassphraseFile = None,
    enrol_host: Annotated[str | None, typer.Option(help="Enrolment's own name. Default: --host.")] = None,
    public_port: Annotated[
        int | None, _port("The one port in invites, behind a balancer that routes by name.")
    ] = None,
) -> None:
    """Make a coordinator's CA, database and settings.

    Example: aliquot server init --home hub --host localhost --port 7440
    """
    from aliquot_server.config import Config
    from aliquot_server.home import CoordinatorHome

    config = Config.build(
        {
            "host": host,
            "other_names": other_name or (),
            "port": port,
            "enrol_port": enrol_port or port + 1,
            "web_port": web_port or port + 2,
            "enrol_host": enrol_host,
            "public_port": public_port,
            "bind": bind,
            "database": database,
            "certificate_days": certificate_days,
            "web_certificate": web_certificate and str(web_certificate.absolute()),
            "web_key": web_key and str(web_key.absolute()),
            "web_url": web_url,
        }
    )
    secret = passphrase.optional(passphrase_file, wanted=encrypt)
    _describe(CoordinatorHome.create(home, config, secret), as_json)


@app.command()
def info(home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """Show the coordinator's addresses and its CA's fingerprint.

    Example: aliquot server info --home hub
    """
    _describe(open_home(home), as_json)


def _describe(coordinator: "CoordinatorHome", as_json: bool) -> None:
    config, digest = coordinator.config, fingerprint(coordinator.authority.certificate)
    encrypted = coordinator.authority.has_passphrase
    if as_json:
        fields = config.model_dump(
            include={"host", "port", "enrol_port", "web_port", "enrol_host", "public_port"}, exclude_none=True
        )
        fields |= {"web_url": config.public_web_url, "fingerprint": digest, "encrypted": encrypted}
        print_json({"home": coordinator.home, **fields})
        return
    print(f"Coordinator in {coordinator.home}")
    print(f"  members         {config.host}, port {config.port} (enrolment on {config.enrol_port})")
    if config.enrol_host:
        ports = f", both on port {config.public_port}" if config.public_port else ""
        print(f"  in invites      {config.host} and {config.enrol_host}{ports}")
    print(f"  web site        {config.public_web_url}")
    print(f"  CA fingerprint  {digest}")
    if coordinator.authority.is_rotating:
        print("  CA rotation     under way: see `aliquot server ca status`")
    print(
        f"  CA key          {'has a passphrase, which nobody can recover' if encrypted else 'no passphrase'}"
    )
    print(f"Start it with: aliquot server run --home {coordinator.home}")


@app.command()
def run(
    bind: Annotated[str | None, typer.Option(help="Listen on this address instead.")] = None,
    listen_port: Annotated[
        int | None, _port("Listen on this port and the next two instead, behind a balancer.")
    ] = None,
    metrics_port: Annotated[int | None, _port("Serve Prometheus metrics here.")] = None,
    metrics_bind: Annotated[
        str, typer.Option(help="The address for metrics, which have no login.")
    ] = "127.0.0.1",
    home: Home = DEFAULT_HOME,
    passphrase_file: PassphraseFile = None,
) -> None:
    """Serve members and the web site until SIGTERM or Ctrl-C.

    Example: aliquot server run --home hub
    """
    refuse_windows()
    import resource

    import uvloop

    from aliquot.logs import configure_logging
    from aliquot.wire.address import Address
    from aliquot_server.runtime.serve import serve_until_signalled

    configure_logging()
    coordinator = unlock(open_home(home), passphrase_file).listening_on(bind, listen_port)
    try:
        metrics_address = Address(host=metrics_bind, port=metrics_port) if metrics_port else None
    except ValueError:
        raise AliquotError("--metrics-bind must be an address such as 127.0.0.1, with no port.") from None
    # Each connected site holds a descriptor, and the usual soft limit is 1,024.
    with contextlib.suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    uvloop.run(serve_until_signalled(coordinator, metrics_address))


@app.command()
def invite(
    name: Annotated[str, typer.Argument(help="The member's name; with --count, the start of each name.")],
    role: Annotated[Role, typer.Option(help="What the member may do.")] = Role.SITE,
    expires: Annotated[str, typer.Option(metavar="TIME", help="How long the invite can be used.")] = "7d",
    access_for: Annotated[
        str | None, typer.Option(metavar="TIME", help="End the membership after this long.")
    ] = None,
    count: Annotated[
        int | None, typer.Option(min=1, max=_MAX_INVITES, help="Make a batch, NAME-1 to NAME-N, one a line.")
    ] = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Make a single-use invite. Inviting an existing member lets it join again.

    Example: aliquot server invite north --role site --home hub
    """
    from aliquot.wire.invite import Invite

    lasts = parse_duration(access_for, "--access-for") if access_for else None
    curator, life = curator_of(home), parse_duration(expires, "--expires")
    texts = (
        curator.invite_batch(name, count, role, expires=life, access_for=lasts)
        if count
        else [curator.invite(name, role, expires=life, access_for=lasts)]
    )
    invites = list(map(Invite.decode, texts))
    if as_json:
        described = [
            {"invite": each.encode(), "name": each.name, "role": role, "expires": each.expires_at.isoformat()}
            for each in invites
        ]
        print_json({"invites": described} if count else described[0])
        return
    for each in invites:
        print(each.encode())
    print_note(
        f"Send it privately. It works once, until {invites[0].expires_at:%Y-%m-%d %H:%M} UTC, with "
        f"`aliquot {'site join' if role == Role.SITE else 'join'} INVITE`."
    )


@app.command()
def members(home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """List members, when each was last seen, when its certificate ends, and which Aliquot a site runs.

    Example: aliquot server members --home hub
    """
    found = {
        key: [
            {
                name: value.isoformat(timespec="seconds") if isinstance(value, dt.datetime) else value
                for name, value in record.items()
            }
            for record in records
        ]
        for key, records in curator_of(home).members().items()
    }
    if as_json:
        print_json(found)
        return
    print_table(
        ["Name", "Role", "Standing", "Last seen", "Expires", "Software"],
        (list(each.values()) for each in found["members"]),
    )
    if waiting := [each["name"] for each in found["invites"]]:
        more = f" and {len(waiting) - _MAX_NAMED:,} more" if len(waiting) > _MAX_NAMED else ""
        print_note(f"Invited, and not yet joined: {', '.join(waiting[:_MAX_NAMED])}{more}.")


@app.command()
def revoke(
    name: Annotated[str, typer.Argument(help="The member's name.")], home: Home = DEFAULT_HOME
) -> None:
    """Shut out a member at once, open connections included, and withdraw its invites.

    Example: aliquot server revoke north --home hub
    """
    curator_of(home).revoke(name)
    print(
        f"Revoked {name}. What it has contributed is kept; `aliquot study revise --exclude` leaves that out."
    )


@app.command("passphrase")
def set_passphrase(
    remove: Annotated[bool, typer.Option("--remove", help="Store the key with no passphrase.")] = False,
    passphrase_file: PassphraseFile = None,
    new_passphrase_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help=f"Holds the new one. Otherwise {passphrase.NEW_VARIABLE}, or asked for."
        ),
    ] = None,
    home: Home = DEFAULT_HOME,
) -> None:
    """Add, change or remove the passphrase on the CA's key. A running coordinator goes on.

    Example: aliquot server passphrase --home hub
    """
    given = passphrase.supplied(new_passphrase_file, passphrase.NEW_VARIABLE)
    if remove and given:
        raise AliquotError("Give either --remove or a new passphrase.")
    authority = unlock(open_home(home), passphrase_file).authority
    if remove:
        authority.with_passphrase(None).save(home)
        print("The CA's key has no passphrase.")
        return
    if not authority.has_passphrase:
        given = given or passphrase.supplied(passphrase_file)
    authority.with_passphrase(passphrase.new(given, _NEW_SOURCES)).save(home)
    print("The CA's key has its new passphrase. `server run`, `backup` and `restore` need it.")
    print_note("Earlier backups and copies of the home are unchanged. Replace them.")


@app.command()
def backup(
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new file. It holds the CA's private key.")],
    home: Home = DEFAULT_HOME,
    encrypt: Annotated[bool, typer.Option("--encrypt", help="Encrypt it under a passphrase.")] = False,
    passphrase_file: PassphraseFile = None,
) -> None:
    """Write the database, the CA and the settings to one file. Safe while the coordinator runs.

    If the CA's key has a passphrase, the backup is always encrypted under it.

    Example: aliquot server backup --out hub.backup --home hub
    """
    from aliquot_server.authority import KEY_NAME
    from aliquot_server.backup import back_up

    coordinator = open_home(home)
    secret = (
        passphrase.existing(passphrase_file, KEY_NAME)
        if coordinator.authority.has_passphrase
        else passphrase.optional(passphrase_file, wanted=encrypt)
    )
    back_up(coordinator, out, secret)
    if secret is None:
        print(f"Wrote {out}. It holds the CA's private key: keep it as safe as the home itself.")
    else:
        print(f"Wrote {out}, encrypted. It cannot be restored without its passphrase.")


@app.command()
def restore(
    file: Annotated[Path, typer.Argument(help="From `aliquot server backup`.")],
    database: DatabaseUrl = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
    passphrase_file: PassphraseFile = None,
) -> None:
    """Make a new home from a backup, on SQLite or PostgreSQL.

    Example: aliquot server restore hub.backup --home new-hub
    """
    from aliquot_server import backup

    restored = backup.restore(file, home, database, lambda: passphrase.existing(passphrase_file, file))
    _describe(restored, as_json)
    print_note(
        "Before you start it, repeat what was done since the backup: revocations of members and tokens, "
        "changes of access, and withdrawals."
    )


app.add_typer(ca.app, name="ca")
app.add_typer(notify_commands("server", "aliquot_server.notifications:events_at"), name="notify")
