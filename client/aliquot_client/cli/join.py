"""`aliquot join`, which is also `aliquot site join`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json
from aliquot.cli.output import print_json, print_note
from aliquot.errors import AliquotError
from aliquot.files import text_encoding
from aliquot.system import END_OF_INPUT

if TYPE_CHECKING:
    from aliquot.wire.invite import Invite

Proxy = Annotated[
    str | None,
    typer.Option(
        "--proxy", metavar="URL", help="An HTTP CONNECT proxy, as http://[USER:PASSWORD@]HOST:PORT."
    ),
]
_MAX_INPUT = 16_384
_NEXT_STEP = {
    "site": "Add a table with `aliquot site add-table`, then start `aliquot site run`.",
    "curator": "Open a study with `aliquot study open`.",
    "researcher": "Fetch a release with `aliquot download`.",
}


def read_invite(argument: str) -> "Invite":
    from aliquot.wire.invite import Invite

    if argument == "-":
        if sys.stdin.isatty():
            print_note(f"Paste the invite, then press Enter, then {END_OF_INPUT}:")
        return Invite.decode(_text_of(sys.stdin.buffer))
    if not os.path.isfile(argument):  # noqa: PTH113 (Path's raises on a name as long as an invite)
        return Invite.decode(argument)
    with Path(argument).open("rb") as file:
        try:
            return Invite.decode(_text_of(file))
        except AliquotError as error:
            raise AliquotError(
                f"{argument}: {error} Give the invite's own file, or the invite on standard input."
            ) from None


def _text_of(file: BinaryIO) -> str:
    content = file.read(_MAX_INPUT)
    return content.decode(text_encoding(content), errors="replace")


def join(
    invite: Annotated[
        str,
        typer.Argument(metavar="INVITE", help="The invite or its file; - or none reads standard input."),
    ] = "-",
    proxy: Proxy = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Join a coordinator with an invite, in the role that it gives.

    The key is made here and never leaves. A home may join again, after its certificate has expired say,
    and keeps its ledger. Other users of this machine can see arguments, but not standard input.

    Example: aliquot join --home north < invite.txt
    """
    from aliquot.wire import certificates, enrolment
    from aliquot_client.home import check_owner

    check_owner(home)
    decoded = read_invite(invite)
    identity = enrolment.join(decoded, home, proxy)
    authority = certificates.fingerprint(identity.authority)
    if as_json:
        print_json(
            {
                "name": identity.name,
                "role": identity.role,
                "coordinator": str(identity.address),
                "authority_fingerprint": authority,
                "certificate_expires": identity.certificate.not_valid_after_utc.isoformat(),
            }
        )
        return
    print(f"Joined {identity.address} as the {identity.role} {identity.name!r}. Keys are in {home}.")
    print(f"The coordinator's CA has the fingerprint {authority}.")
    print(_NEXT_STEP[identity.role])
