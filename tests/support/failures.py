"""Making a step of closing a round fail every time."""

import contextlib
import datetime as dt

import pytest

from aliquot_server.store import rounds


@contextlib.contextmanager
def failing(owner, name, error):
    """Gives the calls that failed. Leases are cut short, so that nobody waits for them."""
    calls, take_lease = [], rounds.take_lease

    def fail(*given):
        calls.append(given)
        raise error

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, fail)
        patch.setattr(rounds, "take_lease", lambda *given: take_lease(*given[:-1], dt.timedelta()))
        yield calls
