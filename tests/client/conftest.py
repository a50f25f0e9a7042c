import logging
import time
from types import SimpleNamespace

import pytest

from aliquot_client import authorisation
from aliquot_client.daemon import outages
from support.fake_coordinator import FakeCoordinator
from support.site import Site, write_ward


@pytest.fixture(autouse=True)
def short_outages(monkeypatch):
    for name, seconds in (("_FIRST_PAUSE", 0.05), ("_LOGIN_PAUSE", 0.05), ("_MIN_PATIENCE", 0.1)):
        monkeypatch.setattr(outages, name, seconds)


@pytest.fixture
def fake():
    with FakeCoordinator().serving() as coordinator:
        yield coordinator


@pytest.fixture
def unjoined(tmp_path):
    root = logging.getLogger()
    handlers = root.handlers[:]
    yield Site(tmp_path / "north", write_ward(tmp_path / "ward.csv"))
    # A daemon run in this process points the log at a stream that is now gone.
    root.handlers[:] = handlers


@pytest.fixture
def site(unjoined, fake):
    fake.enrol(unjoined.home)
    return unjoined


@pytest.fixture
def set_clock(monkeypatch):
    """Makes the site judge approvals as at a given time, by default some days from now."""

    def set_to(*, days=0, since=None):
        now = (time.time() if since is None else since) + days * 86_400
        monkeypatch.setattr(authorisation, "time", SimpleNamespace(time=lambda: now))

    return set_to
