"""The schema of releases and of access to them. A change here needs a migration."""

import sqlalchemy as sa

from aliquot_server.store.tables import Moment, metadata

releases = sa.Table(
    "releases",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("study_id", sa.ForeignKey("studies.id"), nullable=False),
    sa.Column("version", sa.Integer, nullable=False),
    sa.Column("manifest", sa.LargeBinary, nullable=False),
    sa.Column("signature", sa.LargeBinary, nullable=False),
    # JSON: where each file lies in the archive.
    sa.Column("extents", sa.Text, nullable=False),
    # JSON: what the release's page shows.
    sa.Column("overview", sa.Text, nullable=False),
    sa.Column("withdrawn_at", Moment),
    sa.Column("withdrawn_because", sa.Text),
    sa.UniqueConstraint("study_id", "version", name="uq_one_release_a_version"),
)

# The release's zip archive, cut up so that no query holds much of it.
release_pieces = sa.Table(
    "release_pieces",
    metadata,
    sa.Column("release_id", sa.ForeignKey("releases.id"), primary_key=True),
    sa.Column("start", sa.BigInteger, primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
)

grants = sa.Table(
    "grants",
    metadata,
    sa.Column("study_id", sa.ForeignKey("studies.id"), primary_key=True),
    sa.Column("holder", sa.Text, primary_key=True),
)

tokens = sa.Table(
    "tokens",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("digest", sa.Text, nullable=False, unique=True),
    sa.Column("holder", sa.Text, nullable=False, index=True),
    # The holder's `members.enrolled_at`, or null for a guest. Joining again changes it, so that
    # a revoked member's tokens stay dead.
    sa.Column("holder_enrolled_at", Moment),
    sa.Column("issued_at", Moment, nullable=False),
    sa.Column("expires_at", Moment, nullable=False),
    sa.Column("revoked_at", Moment),
)

sessions = sa.Table(
    "sessions",
    metadata,
    sa.Column("digest", sa.Text, primary_key=True),
    sa.Column("token_id", sa.ForeignKey("tokens.id"), nullable=False, index=True),
    sa.Column("expires_at", Moment, nullable=False),
)

downloads = sa.Table(
    "downloads",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("release_id", sa.ForeignKey("releases.id"), nullable=False, index=True),
    sa.Column("file", sa.Text, nullable=False),
    # Null for an anonymous download of a public study.
    sa.Column("holder", sa.Text),
    sa.Column("credential", sa.Text, nullable=False),
    sa.Column("started_at", Moment, nullable=False),
    sa.Column("finished_at", Moment),
)
