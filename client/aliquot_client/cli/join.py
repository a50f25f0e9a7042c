"""`aliquot join`, which is also `aliquot site join`."""

import os
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json
from aliquot.cli.output import print_json, print_note
from aliquot.errors import AliquotError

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

    if argument != "-":
        if os.path.isfile(argument):  # noqa: PTH113 (Path's raises on a name as long as an invite)
            raise AliquotError(f"{argument} is a file. Give it on standard input, as in `- < invite.txt`.")
        return Invite.decode(argument)
    if sys.stdin.isatty():
        print_note("Paste the invite, then press Enter and Ctrl-D:")
    return Invite.decode(sys.stdin.buffer.read(_MAX_INPUT).decode("utf-8-sig", errors="replace"))


def join(
    invite: Annotated[
        str,
        typer.Argument(metavar="INVITE", help="From the curator; - or none reads it from standard input."),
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
