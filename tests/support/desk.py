"""The steward's desk, served from a thread of the test's process."""

import contextlib
import html
import re
import threading

import httpx

from aliquot_client.desk.serving import DeskServer
from support.site import eventually


@contextlib.contextmanager
def running_desk(home):
    """Gives the login link."""
    server = DeskServer(home, 0, "steward")
    thread = threading.Thread(target=server.serve_until_closed, daemon=True)
    thread.start()
    try:
        yield server.link
    finally:
        server.close()
        thread.join()


def text_of(response):
    return " ".join(
        html.unescape(re.sub(r"<[^>]*>", " ", re.sub(r"</?(bdi|code|strong)>", "", response.text))).split()
    )


class Steward:
    """Signed in without a browser. Paths are those beneath the desk's secret one."""

    def __init__(self, client, link):
        self.client, first = client, client.get(link)
        self.root = str(first.url).rstrip("/")
        self.form_key = re.search(r'name="form_key" value="(\w+)"', first.text)[1]

    def read(self, path="/"):
        response = self.client.get(self.root + path)
        assert response.status_code == 200, response.text
        return text_of(response)

    def post(self, path, headers=None, **fields):
        return self.client.post(self.root + path, data={"form_key": self.form_key, **fields}, headers=headers)

    def have_read(self, study, action):
        """The page's text once a check or a plot is done."""
        page = self.post(f"/requests/{study.digest}/{action}").url
        eventually(
            lambda: self.client.get(f"{self.root}/readings/{action}-{study.digest}").status_code == 204
        )
        return text_of(self.client.get(page))


@contextlib.contextmanager
def at_the_desk(home):
    with (
        running_desk(home) as link,
        httpx.Client(trust_env=False, follow_redirects=True, timeout=60) as client,
    ):
        yield Steward(client, link)
