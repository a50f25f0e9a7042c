import asyncio
import contextlib
import datetime as dt

import pytest
import sqlalchemy as sa

from aliquot_server.errors import NotNow, StoreUnavailable
from aliquot_server.store.database import Database
from aliquot_server.store.group_commit import GroupCommit
from aliquot_server.store.schema import Moment
from aliquot_server.store.statement import Statement

NOTES = sa.Table(
    "notes",
    sa.MetaData(),
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("text", sa.Text),
    sa.Column("at", Moment),
    sa.Column("is_read", sa.Boolean),
)
ADD = Statement(NOTES.insert())


@pytest.fixture
def notes(tmp_path):
    with contextlib.closing(Database(f"sqlite:///{tmp_path}/notes.db")) as database:
        with database.write() as connection:
            NOTES.create(connection)
        yield database


def adding(number, text="", then=None):
    def work(connection):
        ADD.run(connection, id=number, text=text)
        if then:
            raise then
        return number

    return work


def write_together(database, *works):
    """Gives each work's result or error, and the rows that are then stored."""

    async def write():
        group = GroupCommit(database)
        return await asyncio.gather(*map(group.write, works), return_exceptions=True)

    outcomes = [type(each) if isinstance(each, Exception) else each for each in asyncio.run(write())]
    with database.read() as connection:
        return outcomes, connection.scalars(sa.select(NOTES.c.id).order_by(NOTES.c.id)).all()


def test_waiting_writes_share_a_commit_and_one_that_fails_spoils_no_other(notes, monkeypatch):
    transactions, write = [], notes.write
    monkeypatch.setattr(notes, "write", lambda: transactions.append(1) or write())
    found = write_together(notes, adding(1), adding(2, then=NotNow()), adding(1), adding(3))
    assert found == ([1, NotNow, sa.exc.IntegrityError, 3], [1, 3])
    assert len(transactions) == 1


def test_a_full_disk_acknowledges_none_of_the_group(notes):
    def limit_pages(connection):
        connection.exec_driver_sql("PRAGMA max_page_count = 5")

    found = write_together(notes, limit_pages, adding(1), adding(2, "x" * 100_000), adding(3))
    assert found == ([StoreUnavailable] * 4, [])
    assert write_together(notes, adding(1)) == ([1], [1])


def test_a_statement_reads_and_writes_what_sqlalchemy_would(notes):
    at = dt.datetime(2030, 1, 1, 12, tzinfo=dt.timezone(dt.timedelta(hours=2)))
    query = sa.select(NOTES).where(NOTES.c.at >= sa.bindparam("since"), NOTES.c.text != "b").limit(5)
    with notes.write() as connection:
        add = Statement(NOTES.insert())
        assert [add.insert(connection, text=text, at=at, is_read=True) for text in "ab"] == [1, 2]
        (row,) = Statement(query).rows(connection, since=at)
        assert row._asdict() == connection.execute(query, {"since": at}).one()._asdict()
        assert (row.at, row.is_read is True) == (at, True)
