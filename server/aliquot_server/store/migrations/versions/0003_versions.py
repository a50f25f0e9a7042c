"""Versions of software and of samplers, what a sample's count is, and questions.

All that is stored is of version 1.
"""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("members", sa.Column("software_version", sa.Text()))
    op.add_column("members", sa.Column("sampler_versions", sa.Text()))
    op.add_column(
        "contributions", sa.Column("sampler_version", sa.Integer(), nullable=False, server_default="1")
    )
    op.add_column("contributions", sa.Column("count_kind", sa.Text()))
    op.add_column("studies", sa.Column("last_pool_round", sa.Integer()))
    op.add_column("study_sites", sa.Column("next_round", sa.Integer()))
    op.create_table(
        "follow_ups",
        sa.Column("study_id", sa.Integer(), sa.ForeignKey("studies.id"), primary_key=True),
        sa.Column("number", sa.Integer(), primary_key=True),
        sa.Column("definition", sa.LargeBinary(), nullable=False),
        sa.Column("summary", sa.Text(), nullable=False),
        sa.Column("asked_by", sa.Text(), nullable=False),
        sa.Column("asked_at", sa.DateTime(), nullable=False),
        sa.Column("asked_of_version", sa.Integer(), nullable=False),
        sa.Column("declined_because", sa.Text()),
        sa.Column("opened_id", sa.Integer(), sa.ForeignKey("studies.id"), unique=True),
    )

    # SQLite cannot change a primary key in place.
    op.execute("CREATE TABLE old_rounds AS SELECT * FROM rounds")
    op.drop_table("rounds")
    op.create_table(
        "rounds",
        sa.Column("study_id", sa.Integer(), sa.ForeignKey("studies.id"), primary_key=True),
        sa.Column("number", sa.Integer(), primary_key=True),
        sa.Column("sampler_version", sa.Integer(), primary_key=True),
        sa.Column("hints", sa.LargeBinary(), nullable=False),
        sa.Column("opened_at", sa.DateTime(), nullable=False),
    )
    op.execute(
        "INSERT INTO rounds (study_id, number, sampler_version, hints, opened_at) "
        "SELECT study_id, number, 1, hints, opened_at FROM old_rounds"
    )
    op.drop_table("old_rounds")
