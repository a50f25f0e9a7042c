"""Versions of software and of samplers, and what a sample's count is. All that is stored is of version 1."""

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
