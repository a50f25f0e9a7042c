"""`aliquot site notify` and `aliquot server notify`: the same commands for either kind of home."""

import getpass
import itertools
import pkgutil
import re
import sys
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json
from aliquot.cli.output import print_json
from aliquot.errors import AliquotError

if TYPE_CHECKING:
    from aliquot.notifications.dispatcher import Origin

MAX_URL_LENGTH = 2_000
_EXAMPLES = (
    "Write mailtos://USER:PASSWORD@HOST?from=ADDRESS&to=ADDRESS for mail, or jsons://HOST/PATH for a "
    "webhook, in quotes. Percent-encode any sign in a password."
)
Name = Annotated[str, typer.Argument(metavar="NAME", help="As `notify list` shows it.")]


def notify_commands(group: str, opener: str) -> typer.Typer:
    """`opener` names a function that opens a home's `Origin`. It is imported only when a command runs."""

    def open_origin(home: Path) -> "AbstractContextManager[Origin]":
        opened: AbstractContextManager[Origin] = pkgutil.resolve_name(opener)(home)
        return opened

    def described(words: str, example: str) -> str:
        return f"{words}\n\nExample: aliquot {group} notify {example}"

    app = typer.Typer(no_args_is_help=True, help=described("Be told by mail or webhook.", "list"))

    @app.command(help=described("Add a mailbox or a webhook.", "add jsons://hooks.example.org/aliquot"))
    def add(
        url: Annotated[
            str | None, typer.Argument(help="An Apprise URL. Leave it out to give it on standard input.")
        ] = None,
        name: Annotated[str | None, typer.Option(help="What to call it. Default: the URL's scheme.")] = None,
        home: Home = DEFAULT_HOME,
    ) -> None:
        with open_origin(home) as origin:
            name = _add(origin, (url or _read_url()).strip(), name)
        print(f"Added {name}. Try it with `aliquot {group} notify test`. No restart is needed.")

    @app.command("list", help=described("List the destinations, without their URLs.", "list"))
    def list_destinations(home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
        from aliquot.notifications.settings import Settings

        with open_origin(home):
            schemes = {each.name: _scheme(each.url) for each in Settings.load(home).destinations}
        if as_json:
            print_json([{"name": name, "scheme": scheme} for name, scheme in schemes.items()])
        else:
            lines = [f"{name}  ({scheme}://...)" for name, scheme in schemes.items()]
            print("\n".join(lines) or f"No destinations. Add one with `aliquot {group} notify add`.")

    @app.command(help=described("Stop notifying a destination.", "remove mailtos"))
    def remove(name: Name, home: Home = DEFAULT_HOME) -> None:
        from aliquot.notifications.settings import Settings

        with open_origin(home):
            settings = Settings.load(home)
            gone = settings.named(name)
            Settings(destinations=tuple(each for each in settings.destinations if each != gone)).save(home)
        print(f"Removed {name}.")

    @app.command(help=described("Send a test message to each destination.", "test"))
    def test(home: Home = DEFAULT_HOME) -> None:
        with open_origin(home) as origin:
            link = origin.link
        _test(home, group, link)

    return app


def _read_url() -> str:
    return getpass.getpass("URL (not shown): ") if sys.stdin.isatty() else sys.stdin.read(MAX_URL_LENGTH + 1)


def _scheme(url: str) -> str:
    match = re.match(r"([a-z0-9]{1,20})://", url.lower())
    return match[1] if match else ""


def _add(origin: "Origin", url: str, name: str | None) -> str:
    """No error repeats the URL."""
    from aliquot.notifications import delivery
    from aliquot.notifications.dispatcher import skip_the_past
    from aliquot.notifications.settings import MAX_DESTINATIONS, Destination, Settings

    others = Settings.load(origin.home).destinations
    taken, scheme = {each.name: each.url for each in others}, _scheme(url)
    if len(others) >= MAX_DESTINATIONS:
        raise AliquotError(f"A home has at most {MAX_DESTINATIONS} destinations. Remove one first.")
    if name is not None and (name in taken or not re.fullmatch(r"\w[\w .-]{0,39}", name)):
        raise AliquotError("Give a --name that no destination has, of up to 40 letters, digits and hyphens.")
    if url in taken.values():
        raise AliquotError("That URL is a destination already. Nothing was changed.")
    if not (scheme and len(url) <= MAX_URL_LENGTH and url.isprintable() and delivery.is_known(url)):
        raise AliquotError(f"That is not the URL of a mailbox or a webhook. {_EXAMPLES}")
    names = (scheme + f"-{number}" * (number > 1) for number in itertools.count(1))
    destination = Destination(name=name or next(each for each in names if each not in taken), url=url)
    skip_the_past(origin, destination)
    Settings(destinations=(*others, destination)).save(origin.home)
    return destination.name


def _test(home: Path, group: str, link: str) -> None:
    from aliquot.notifications import delivery
    from aliquot.notifications.events import Event, Kind, compose
    from aliquot.notifications.settings import Settings

    if not (destinations := Settings.load(home).destinations):
        raise AliquotError(f"This home has no destinations. Add one with `aliquot {group} notify add`.")
    failures = []
    for each in destinations:
        if cause := delivery.deliver(each.url, *compose([Event(Kind.TEST, each.name, link, "")])):
            failures.append(f"Nothing was sent to {each.name}. {cause}")
        else:
            print(f"Sent a test to {each.name}.", flush=True)
    if failures:
        raise AliquotError("\n".join(failures))
