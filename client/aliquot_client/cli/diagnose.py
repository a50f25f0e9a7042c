"""`aliquot diagnose`."""

from dataclasses import asdict, replace
from typing import Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json
from aliquot.cli.output import print_json
from aliquot_client.cli.join import Proxy, read_invite


def diagnose(
    invite: Annotated[
        str | None,
        typer.Argument(
            metavar="[INVITE]", help="Check an invite, without using it up; - reads standard input."
        ),
    ] = None,
    proxy: Proxy = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Find out why the coordinator cannot be reached: name, port, proxy, CA, expiry, revocation or clock.

    It changes nothing, and exits with 1 if it finds a cause.

    Example: aliquot diagnose --home north
    """
    from aliquot.wire.identity import Identity
    from aliquot_client.diagnosis import diagnose_invite, diagnose_member

    if invite is not None:
        findings = diagnose_invite(read_invite(invite), proxy)
    else:
        identity = Identity.load(home)
        findings = diagnose_member(replace(identity, proxy=proxy or identity.proxy))
    cause = findings[-1].cause
    if as_json:
        print_json({"ok": cause is None, "cause": cause, "checks": [asdict(finding) for finding in findings]})
    else:
        for finding in findings:
            print(f"{'FAILED' if finding.cause else 'ok':<7}{finding.check:<13}{finding.detail}")
        if cause is None:
            print("Nothing is wrong.")
    if cause:
        raise typer.Exit(1)
