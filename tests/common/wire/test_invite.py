import base64
import contextlib
import hashlib
import textwrap

import pytest
from hypothesis import given, settings

from aliquot.errors import AliquotError
from aliquot.wire.address import proxy_for
from aliquot.wire.invite import Invite
from aliquot_server.authority import Authority
from support.studies import mutations

INVITE = Invite(
    host="hub.example",
    port=7440,
    enrol_port=7441,
    authority_pem=Authority.create().pem.decode(),
    token="secret-token",
    name="Hôpital Nord",
    role="site",
    expires=2_000_000_000,
)


def test_an_invite_survives_being_wrapped_by_a_mail_program():
    assert Invite.decode(f" {textwrap.fill(INVITE.encode(), 70)}\r\n") == INVITE
    assert "secret-token" not in repr(INVITE)


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "not an invite"), (INVITE.encode()[:-9], "cut short"), (INVITE.encode() * 999, "mistyped")],
    ids=["empty", "cut", "huge"],
)
def test_a_broken_invite_is_refused(text, message):
    with pytest.raises(AliquotError, match=message):
        Invite.decode(text)


@settings(max_examples=400)
@given(mutations(INVITE.model_dump_json().encode()))
def test_damage_behind_a_right_checksum_gives_a_usable_invite_or_a_refusal(body):
    text = "aliquot1_" + base64.urlsafe_b64encode(body + hashlib.sha256(body).digest()[:4]).decode()
    with contextlib.suppress(AliquotError):
        invite = Invite.decode(text)
        assert invite.authority
        assert invite.expires_at
        assert "/" not in f"{invite.address}{invite.enrol_address}"


def test_loopback_ignores_the_proxy_unless_told_otherwise(monkeypatch):
    for name in ("no_proxy", "NO_PROXY", "ALIQUOT_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("https_proxy", "http://127.0.0.1:3128")
    assert proxy_for("hub.example") == "http://127.0.0.1:3128"
    assert [proxy_for(host) for host in ("localhost", "127.0.0.2", "::1")] == [None] * 3
    assert proxy_for("localhost", "127.0.0.1:8080") == "http://127.0.0.1:8080"
    monkeypatch.setenv("no_proxy", "hub.example")
    assert proxy_for("hub.example") is None
