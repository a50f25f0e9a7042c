"""The words of a notification, and how many are sent."""

import datetime as dt
import io
import logging
import shutil
from pathlib import Path

import pytest

from aliquot.clock import utc_now
from aliquot.notifications.delivery import deliver
from aliquot.notifications.dispatcher import MAX_PROMPT_MESSAGES, Sent, messages_due
from aliquot.notifications.events import MAX_EVENTS_LISTED, Event, Kind, compose, is_near
from aliquot.notifications.settings import SETTINGS_FILE, Destination, Settings
from support.mail import SECRET, mail_server, webhook

LINK = "http://127.0.0.1:8460/"
BOX = Destination(name="box", url="mailto://127.0.0.1")
AWKWARD = 'größe\r\nBcc: x@y.org <b>[a](http://b.org) @everyone =?utf-8?q?x?= "\N{RIGHT-TO-LEFT OVERRIDE}'


def request(name):
    return Event(Kind.REQUEST, str(name), LINK, str(name))


def test_a_name_stays_text_in_mail_and_in_a_webhook():
    subject, body = compose([request(AWKWARD)])
    with mail_server() as box, webhook() as hook:
        for url in (box.url(), box.url() + "&format=html", hook.url):
            assert deliver(url, subject, body) == ""
    plain, html = box.messages
    assert (plain["Subject"], plain["Bcc"]) == ("Aliquot: A request awaits your decision", None)
    assert plain.get_content_type() == "text/plain"
    assert "<b>" not in html.get_body(["html"]).get_content()
    for text in (plain.get_content(), hook.texts()[0]):
        line, link = text.splitlines()
        assert link == LINK
        assert line.startswith('A request awaits your decision: "größe Bcc')
        assert not any(sign in line for sign in ("<", "[", "@", "://", "b.org", "\N{RIGHT-TO-LEFT OVERRIDE}"))


def test_a_failure_is_explained_without_the_url(monkeypatch):
    monkeypatch.setattr(logging.getLogger(), "handlers", [logging.StreamHandler(log := io.StringIO())])
    with webhook() as hook:
        hook.status = 401
        assert "login was refused" in deliver(hook.url, "a", "b")
        hook.status = 500
        assert "answered with an error" in deliver(hook.url, "a", "b")
    assert "Nothing listens" in deliver(hook.url, "a", "b")
    with mail_server() as box:
        assert "TLS could not" in deliver(box.url().replace("mailto://", f"mailtos://me:{SECRET}@"), "a", "b")
    assert "Nothing listens" in deliver(box.url(), "a", "b")
    assert log.getvalue() == ""


def test_a_flood_gives_few_messages_and_still_lists_what_is_pressing():
    events, sent, bodies = [], [], []
    for minute in range(0, 24 * 60, 5):
        events.append(request(minute) if minute != 600 else Event(Kind.PAUSED, "ward", LINK, "1"))
        for message in messages_due(BOX, events, sent, 60 * minute):
            keys = [f"message:{len(bodies)}", *(event.key for event in message.events)]
            sent += [Sent(BOX.id, key, 60 * minute) for key in keys]
            bodies.append(compose(message.events)[1])
    assert MAX_PROMPT_MESSAGES < len(bodies) <= MAX_PROMPT_MESSAGES + 24
    assert len({each.key for each in sent}) == len(sent) > len(events) - 12
    assert sum(body.startswith("A table is paused") for body in bodies) == 1


def test_many_events_at_once_share_one_short_message():
    (message,) = messages_due(BOX, list(map(request, range(500))), [], 0)
    body = compose(message.events)[1]
    assert body.count(LINK) == MAX_EVENTS_LISTED
    assert body.endswith("There is more than this message lists.")


@pytest.mark.parametrize(
    ("hours_left", "hours_gone", "expected"),
    [(23, 150, True), (25, 150, False), (0.9, 0.1, False), (0.2, 0.8, True), (-1, 150, False)],
)
def test_a_deadline_is_near_in_its_last_day_and_last_quarter(hours_left, hours_gone, expected):
    now, hour = utc_now(), dt.timedelta(hours=1)
    assert is_near(now + hours_left * hour, now - hours_gone * hour) == expected


def test_settings_of_the_first_format_open(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "notifications-1.json", tmp_path / SETTINGS_FILE)
    settings = Settings.load(tmp_path)
    assert settings.named("json").url == "json://127.0.0.1/hook"
    assert "hook" not in repr(settings)
