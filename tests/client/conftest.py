import logging

import pytest

from support.fake_coordinator import FakeCoordinator
from support.site import Site, write_ward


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
