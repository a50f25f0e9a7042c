"""A real mail server and a real webhook on loopback, which keep what they are sent."""

import contextlib
import email
import email.policy
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from aliquot.notifications import delivery, dispatcher
from aliquot.notifications.events import compose
from aliquot_server.simulation.processes import free_ports
from support.site import eventually

SECRET = "Hq7Secret"


class Mailbox:
    def __init__(self):
        self.port = free_ports(1)
        self.messages = []

    async def handle_DATA(self, server, session, envelope):
        self.messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def url(self, to="steward@example.org"):
        return f"mailto://127.0.0.1:{self.port}?from=aliquot@example.org&to={to}"

    def texts(self, to=None):
        return [each.get_content() for each in self.messages if to is None or to in each["To"]]

    def wait_for(self, words, to=None):
        """The text of the first message that has these words."""
        return eventually(lambda: next((text for text in self.texts(to) if words in text), None))


@contextlib.contextmanager
def mail_server():
    from aiosmtpd.controller import Controller

    mailbox = Mailbox()
    server = Controller(mailbox, "127.0.0.1", mailbox.port, server_hostname="localhost", ready_timeout=60)
    server.start()
    try:
        yield mailbox
    finally:
        server.stop()


class Webhook(ThreadingHTTPServer):
    """It answers with `status`, once `may_answer` is set."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"json://127.0.0.1:{self.server_port}/{SECRET}"
        self.posts, self.times, self.status, self.may_answer = [], [], 200, threading.Event()
        self.may_answer.set()

    def texts(self):
        return [post["message"] for post in self.posts]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.times.append(time.monotonic())
        self.server.posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.server.may_answer.wait()
        with contextlib.suppress(OSError):
            self.send_response(self.server.status)
            self.end_headers()

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def webhook():
    with Webhook() as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.may_answer.set()
            server.shutdown()


def deliver_in_this_process(monkeypatch):
    """The same sending, without the two seconds that each new process takes to load Apprise."""

    class Delivered:
        process, give_up = SimpleNamespace(poll=lambda: 0, send_signal=lambda _: None), 0

        def __init__(self, home, messages):
            self.outcomes = [
                delivery.deliver(each.destination.url, *compose(each.events)) for each in messages
            ]

        def end(self, patience):
            return self.outcomes

    monkeypatch.setattr(dispatcher, "_Delivery", Delivered)
    monkeypatch.setattr(dispatcher, "LOOK_SECONDS", 0.05)
