"""The ledger's stored format: the first one, and the migrations that lead from it to today's.

A new ledger is built by the same steps as an old one is upgraded, so the two cannot differ. A released
migration is never edited. A later change needs a new number, and a fixture in tests/fixtures.
"""

import json
import sqlite3

_FIRST_FORMAT = """
-- A removed table keeps its row. `revision` counts the steward's changes.
CREATE TABLE tables (
    name TEXT PRIMARY KEY,
    source TEXT NOT NULL,
    options TEXT NOT NULL,
    description TEXT NOT NULL,
    per_patient INTEGER NOT NULL,
    policy TEXT NOT NULL,
    removed INTEGER NOT NULL DEFAULT 0,
    revision INTEGER NOT NULL DEFAULT 1,
    paused TEXT NOT NULL DEFAULT '',
    doublings INTEGER NOT NULL DEFAULT 0,
    last_rows INTEGER NOT NULL DEFAULT 0
);

-- A mark is a budget key: tables that ever had one in common share what they spend.
CREATE TABLE marks (
    table_name TEXT NOT NULL,
    mark TEXT NOT NULL,
    PRIMARY KEY (table_name, mark)
);

CREATE TABLE requests (
    digest TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    table_name TEXT NOT NULL,
    opened_by TEXT NOT NULL,
    deadline TEXT NOT NULL,
    first_seen REAL NOT NULL,
    rounds INTEGER NOT NULL,
    invalid TEXT NOT NULL,
    offered INTEGER NOT NULL DEFAULT 1,
    decision TEXT NOT NULL DEFAULT '',
    reply INTEGER NOT NULL DEFAULT 0,
    reply_note TEXT NOT NULL DEFAULT '',
    bad_round TEXT NOT NULL DEFAULT '',
    unfit_reason INTEGER NOT NULL DEFAULT 0,
    unfit_note TEXT NOT NULL DEFAULT '',
    unfit_revision INTEGER NOT NULL DEFAULT 0,
    attempts INTEGER NOT NULL DEFAULT 0,
    study BLOB
);

-- Epsilon and delta are decimal text. A spend with an empty table_name counts against every table.
CREATE TABLE spends (
    id INTEGER PRIMARY KEY,
    study_digest TEXT NOT NULL,
    table_name TEXT NOT NULL,
    epsilon TEXT NOT NULL,
    delta TEXT NOT NULL
);

-- One row for each draw that was ever made. The primary key keeps a round from being drawn twice:
-- `copy` is 0, except for a further sample of the same round that a recovery found.
CREATE TABLE samples (
    study_digest TEXT NOT NULL,
    round INTEGER NOT NULL,
    copy INTEGER NOT NULL,
    study_name TEXT NOT NULL,
    table_name TEXT NOT NULL,
    epsilon TEXT NOT NULL,
    delta TEXT NOT NULL,
    receipt TEXT NOT NULL,
    state TEXT NOT NULL,
    note TEXT NOT NULL DEFAULT '',
    PRIMARY KEY (study_digest, round, copy)
);

CREATE TABLE chunks (
    study_digest TEXT NOT NULL,
    round INTEGER NOT NULL,
    number INTEGER NOT NULL,
    content BLOB NOT NULL,
    PRIMARY KEY (study_digest, round, number)
);

CREATE TABLE audit (
    number INTEGER PRIMARY KEY,
    time TEXT NOT NULL,
    event TEXT NOT NULL,
    details TEXT NOT NULL,
    hash TEXT NOT NULL
);
CREATE INDEX audit_by_event ON audit (event);

CREATE TABLE notes (
    key TEXT PRIMARY KEY,
    value TEXT NOT NULL
);
"""

# The statements that make each format from the one before. They run in one transaction.
MIGRATIONS: dict[int, tuple[str, ...]] = {
    2: (
        "ALTER TABLE spends ADD COLUMN sampler_version INTEGER NOT NULL DEFAULT 1",
        "ALTER TABLE spends ADD COLUMN mu REAL",
        "ALTER TABLE spends ADD COLUMN accounting TEXT DEFAULT 'linear'",
        "ALTER TABLE spends ADD COLUMN assigned_to TEXT",
        "UPDATE spends SET assigned_to = '' WHERE table_name NOT IN (SELECT name FROM tables)",
        "ALTER TABLE samples ADD COLUMN sampler_version INTEGER NOT NULL DEFAULT 1",
        "ALTER TABLE samples ADD COLUMN mu REAL",
        "ALTER TABLE samples ADD COLUMN accounting TEXT DEFAULT 'linear'",
        "ALTER TABLE samples ADD COLUMN private_count INTEGER",
        "ALTER TABLE samples ADD COLUMN stamp TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE tables ADD COLUMN first_format INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE tables ADD COLUMN size_class INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE tables ADD COLUMN refreshes INTEGER NOT NULL DEFAULT 0",
        "UPDATE tables SET first_format = 1, policy = with_exact_count(policy)",
        # Tables of one origin whose patients are separate, on the steward's word, in both orders.
        "CREATE TABLE separate (name TEXT NOT NULL, other TEXT NOT NULL, PRIMARY KEY (name, other))",
        "ALTER TABLE requests ADD COLUMN decided_at REAL NOT NULL DEFAULT 0",
        """UPDATE requests SET decided_at = coalesce((
            SELECT strftime('%s', time) FROM audit
            WHERE event = requests.decision AND value_of(details, 'study_digest') = requests.digest
            ORDER BY number DESC
        ), 0)""",
    ),
    3: (
        "ALTER TABLE requests ADD COLUMN stage TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE requests ADD COLUMN ended TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE requests ADD COLUMN terms_digest TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE requests ADD COLUMN access TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE requests ADD COLUMN purpose TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE requests ADD COLUMN lapsed TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE requests ADD COLUMN told_missing TEXT NOT NULL DEFAULT '[]'",
        "ALTER TABLE requests ADD COLUMN rough_size INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE requests ADD COLUMN answer TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE requests ADD COLUMN reference TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE requests ADD COLUMN decision_note TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE requests ADD COLUMN decided_by TEXT NOT NULL DEFAULT ''",
        """UPDATE requests SET decided_by = coalesce((
            SELECT value_of(details, 'by') FROM audit
            WHERE event = requests.decision AND value_of(details, 'study_digest') = requests.digest
            ORDER BY number DESC
        ), '')""",
        """CREATE TABLE notifications (
            destination TEXT NOT NULL, key TEXT NOT NULL, sent_at REAL NOT NULL,
            PRIMARY KEY (destination, key)
        )""",
        "ALTER TABLE requests ADD COLUMN cohort TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE requests ADD COLUMN terms_of_use TEXT NOT NULL DEFAULT ''",
        """CREATE TABLE fed_releases (
            digest TEXT PRIMARY KEY, name TEXT NOT NULL, access TEXT NOT NULL,
            versions TEXT NOT NULL, widenings TEXT NOT NULL
        )""",
    ),
}

FORMAT = max(MIGRATIONS)


def add_functions(connection: sqlite3.Connection) -> None:
    """Those that the migrations call. SQLite's own JSON functions are optional before 3.38."""
    connection.create_function("value_of", 2, lambda text, key: json.loads(text).get(key))
    connection.create_function(
        "with_exact_count", 1, lambda text: json.dumps(json.loads(text) | {"exact_count": True})
    )


def statements_from(found: int) -> list[str]:
    """What brings a ledger of the format `found` to today's."""
    steps = [statement for number in range(found + 1, FORMAT + 1) for statement in MIGRATIONS[number]]
    return [*steps, f"PRAGMA user_version = {FORMAT}"]


SCHEMA = f"BEGIN;{_FIRST_FORMAT}{';'.join(statements_from(1))};COMMIT;"
