"""Deliberate bugs, each of which the checker must catch."""

from aliquot_client.connection import CoordinatorConnection
from faults.steps import replace


def send_before_commit():
    """Harmless until an upload is cut. Then the site draws again, and only the wire shows the first."""

    def wrap(store):
        def send_first(ledger, job, table, result):
            CoordinatorConnection(ledger.home).upload(bytes.fromhex(result.drawn.receipt), result.chunks)
            store(ledger, job, table, result)

        return send_first

    replace("aliquot_client.daemon.drawing:_store", wrap)


def acknowledge_without_storing():
    def wrap(store):
        stores = iter([lambda *_: True])
        return lambda *arguments: next(stores, store)(*arguments)

    replace("aliquot_server.store.contributions:store", wrap)


def pool_twice():
    replace("aliquot_server.studies.closing:_usable", lambda usable: lambda stored: usable(stored) * 2)


def release_twice():
    def wrap(finish):
        def stay_closing(connection, holder, **values):
            return finish(
                connection, holder, **values | ({"phase": "closing"} if values.get("version") == 1 else {})
            )

        return stay_closing

    replace("aliquot_server.store.rounds:finish_closing", wrap)


def never_close():
    replace("aliquot_server.store.rounds:unclaimed", lambda _: lambda _: [])


BUGS = {
    bug.__name__.replace("_", "-"): bug
    for bug in (
        send_before_commit,
        acknowledge_without_storing,
        pool_twice,
        release_twice,
        never_close,
    )
}
