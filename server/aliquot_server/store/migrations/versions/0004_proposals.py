"""Proposals, cancelled studies, and how often a site calls."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    _proposals()
    _review()
    # Tokens issued before now go on only reading.
    op.add_column("tokens", sa.Column("manages", sa.Boolean(), nullable=False, server_default=sa.false()))
    _notifications()
    _rotations()
    _outages()


def _outages() -> None:
    op.add_column("studies", sa.Column("closing_tries", sa.Integer(), nullable=False, server_default="0"))
    op.add_column("studies", sa.Column("stalled", sa.Boolean(), nullable=False, server_default=sa.false()))
    op.create_table("uptime", sa.Column("alive_at", sa.DateTime()))
    op.execute("INSERT INTO uptime VALUES (NULL)")


def _proposals() -> None:
    for table, flag in [
        ("members", "answers_proposals"),
        ("studies", "proposed_first"),
        ("studies", "holds_back"),
    ]:
        op.add_column(table, sa.Column(flag, sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column(
        "members", sa.Column("calls_every_seconds", sa.Integer(), nullable=False, server_default="0")
    )
    op.add_column("studies", sa.Column("purpose", sa.Text(), nullable=False, server_default=""))
    op.add_column("studies", sa.Column("first_seconds", sa.Float()))
    op.add_column("studies", sa.Column("ended", sa.Text()))
    for moment in ("approved_at", "waits_from", "ended_at"):
        op.add_column("studies", sa.Column(moment, sa.DateTime()))
    op.create_index("ix_studies_ended_at", "studies", ["ended_at"])
    # Sites are now shown a follow-up's access, which is that of the study that it follows.
    op.execute(
        "UPDATE studies SET access = (SELECT followed.access FROM follow_ups JOIN studies followed "
        "ON followed.id = follow_ups.study_id WHERE follow_ups.opened_id = studies.id) "
        "WHERE id IN (SELECT opened_id FROM follow_ups)"
    )
    # A round that is under way waits for a site that calls seldom, like any later one.
    op.execute(
        "UPDATE studies SET waits_from = (SELECT max(opened_at) FROM rounds WHERE study_id = studies.id) "
        "WHERE phase = 'collecting'"
    )
    op.create_table(
        "proposal_answers",
        sa.Column("study_id", sa.Integer(), sa.ForeignKey("studies.id"), primary_key=True),
        sa.Column("member_id", sa.Integer(), sa.ForeignKey("members.id"), primary_key=True, index=True),
        sa.Column("terms_digest", sa.Text(), nullable=False),
        sa.Column("answer", sa.LargeBinary(), nullable=False),
        sa.Column("reason", sa.Integer(), nullable=False),
        sa.Column("confirmed", sa.Boolean(), nullable=False),
    )


def _rotations() -> None:
    op.add_column("members", sa.Column("authority_key_id", sa.Text()))
    op.create_table(
        "rotations",
        sa.Column("fingerprint", sa.Text(), primary_key=True),
        sa.Column("is_finished", sa.Boolean(), nullable=False),
    )


def _notifications() -> None:
    op.create_table(
        "notifications",
        sa.Column("destination", sa.Text(), primary_key=True),
        sa.Column("key", sa.Text(), primary_key=True),
        sa.Column("sent_at", sa.Float(), nullable=False),
    )


def _review() -> None:
    for table, flag in [
        ("studies", "keeps_rows"),
        ("studies", "sites_may_fetch"),
        ("contributions", "excluded"),
    ]:
        op.add_column(table, sa.Column(flag, sa.Boolean(), nullable=False, server_default=sa.false()))
    for text in ("about", "next_note"):
        op.add_column("studies", sa.Column(text, sa.Text(), nullable=False, server_default=""))
    op.add_column("studies", sa.Column("fed_changes", sa.Integer(), nullable=False, server_default="0"))
    op.add_column("releases", sa.Column("about", sa.LargeBinary()))
    op.create_table(
        "previews",
        sa.Column("study_id", sa.Integer(), sa.ForeignKey("studies.id"), primary_key=True),
        sa.Column("samples", sa.Text(), nullable=False),
        sa.Column("facts", sa.Text()),
        sa.Column("rows", sa.LargeBinary()),
    )
    op.create_table(
        "fed_versions",
        sa.Column("member_id", sa.Integer(), sa.ForeignKey("members.id"), primary_key=True),
        sa.Column("study_id", sa.Integer(), sa.ForeignKey("studies.id"), primary_key=True),
        sa.Column("version", sa.Integer(), primary_key=True),
    )
    op.create_table(
        "widenings",
        sa.Column("study_id", sa.Integer(), sa.ForeignKey("studies.id"), primary_key=True),
        sa.Column("number", sa.Integer(), primary_key=True),
        sa.Column("widened_at", sa.DateTime(), nullable=False),
        sa.Column("access_before", sa.Text(), nullable=False),
        sa.Column("access_after", sa.Text(), nullable=False),
    )
