"""Every table of the coordinator's database. A change needs a migration; a test compares the two."""

import datetime as dt
from enum import StrEnum

import sqlalchemy as sa


class Phase(StrEnum):
    PROPOSED = "proposed"
    APPROVING = "approving"
    COLLECTING = "collecting"
    CLOSING = "closing"
    REVIEW = "review"
    DONE = "done"
    FAILED = "failed"


BEFORE_DRAWING = (Phase.PROPOSED, Phase.APPROVING)


class Ended(StrEnum):
    """How the curator ended a study. Its phase is then FAILED."""

    CANCELLED = "cancelled"
    SUPERSEDED = "superseded"


class AnswerState(StrEnum):
    WAITING = "waiting"
    CONTRIBUTED = "contributed"
    DECLINED = "declined"
    REFUSED = "refused"


class Access(StrEnum):
    PUBLIC = "public"
    INVITED = "invited"
    LISTED = "listed"


class Moment(sa.TypeDecorator[dt.datetime]):
    """A time in UTC, which SQLite would hand back with no zone."""

    impl = sa.DateTime
    cache_ok = True

    def process_bind_param(self, value: dt.datetime | None, dialect: sa.Dialect) -> dt.datetime | None:
        return value and value.astimezone(dt.UTC).replace(tzinfo=None)

    def process_result_value(self, value: dt.datetime | None, dialect: sa.Dialect) -> dt.datetime | None:
        return value and value.replace(tzinfo=dt.UTC)


metadata = sa.MetaData()

members = sa.Table(
    "members",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("name", sa.Text, nullable=False, unique=True),
    sa.Column("role", sa.Text, nullable=False),
    # Any unexpired certificate for this key is good, so renewals survive a restored backup.
    sa.Column("key_digest", sa.Text, nullable=False),
    sa.Column("enrolled_at", Moment, nullable=False),
    sa.Column("certificate_expires_at", Moment, nullable=False),
    sa.Column("access_ends_at", Moment),
    sa.Column("revoked_at", Moment),
    sa.Column("last_seen_at", Moment),
    # From a site's last poll. See software.py.
    sa.Column("software_version", sa.Text),
    sa.Column("sampler_versions", sa.Text),
    sa.Column("answers_proposals", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("calls_every_seconds", sa.Integer, nullable=False, server_default="0"),
    # Of the CA that issued its latest certificate. Null means the first CA.
    sa.Column("authority_key_id", sa.Text),
)

rotations = sa.Table(
    "rotations",
    metadata,
    # Of the new CA.
    sa.Column("fingerprint", sa.Text, primary_key=True),
    sa.Column("is_finished", sa.Boolean, nullable=False),
)

invites = sa.Table(
    "invites",
    metadata,
    sa.Column("token_digest", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, nullable=False, index=True),
    sa.Column("role", sa.Text, nullable=False),
    sa.Column("expires_at", Moment, nullable=False),
    sa.Column("access_ends_at", Moment),
    sa.Column("used_by_key", sa.Text),
    sa.Column("certificate", sa.LargeBinary),
)

studies = sa.Table(
    "studies",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    # Null once a failed study has given up its name to a changed one.
    sa.Column("name", sa.Text, unique=True),
    sa.Column("digest", sa.Text, nullable=False, unique=True),
    sa.Column("definition", sa.LargeBinary, nullable=False),
    sa.Column("sampler", sa.Text, nullable=False),
    sa.Column("opened_by", sa.Text, nullable=False),
    sa.Column("opened_at", Moment, nullable=False),
    sa.Column("access", sa.Text, nullable=False),
    sa.Column("open_to_all", sa.Boolean, nullable=False),
    sa.Column("quorum", sa.Integer, nullable=False),
    sa.Column("later_seconds", sa.Float, nullable=False),
    sa.Column("review", sa.Boolean, nullable=False),
    sa.Column("phase", sa.Text, nullable=False, index=True),
    sa.Column("round", sa.Integer, nullable=False),
    # The last round to run: the sampler's last, unless the curator cuts the study short.
    sa.Column("rounds", sa.Integer, nullable=False),
    sa.Column("deadline", Moment, nullable=False),
    sa.Column("version", sa.Integer, nullable=False),
    sa.Column("problem", sa.Text, nullable=False),
    sa.Column("lease_holder", sa.Text),
    sa.Column("lease_ends_at", Moment),
    # Null unless question rounds follow the pool's. Their rows count for no quorum.
    sa.Column("last_pool_round", sa.Integer),
    sa.Column("purpose", sa.Text, nullable=False, server_default=""),
    sa.Column("proposed_first", sa.Boolean, nullable=False, server_default=sa.false()),
    # How long the first round waits. Null for a study opened before this was kept.
    sa.Column("first_seconds", sa.Float),
    # When the quorum first approved.
    sa.Column("approved_at", Moment),
    # While true, sites that cannot approve without drawing are not offered the study.
    sa.Column("holds_back", sa.Boolean, nullable=False, server_default=sa.false()),
    # When the round began to wait for sites that call seldom. Null once the curator stops the wait.
    sa.Column("waits_from", Moment),
    sa.Column("ended", sa.Text),
    sa.Column("ended_at", Moment, index=True),
    # JSON: the texts that its releases carry.
    sa.Column("about", sa.Text, nullable=False, server_default=""),
    sa.Column("next_note", sa.Text, nullable=False, server_default=""),
    # The version being made has the rows of the one before, and only new texts.
    sa.Column("keeps_rows", sa.Boolean, nullable=False, server_default=sa.false()),
    # False for a study that was opened when no site could download one.
    sa.Column("sites_may_fetch", sa.Boolean, nullable=False, default=True, server_default=sa.false()),
    # Raised whenever its sites have something to learn of its versions or its access.
    sa.Column("fed_changes", sa.Integer, nullable=False, server_default="0"),
    # Leases taken since the last one that was seen through.
    sa.Column("closing_tries", sa.Integer, nullable=False, server_default="0"),
    # Its closing was given up, and the curator may ask for it again.
    sa.Column("stalled", sa.Boolean, nullable=False, server_default=sa.false()),
)

proposal_answers = sa.Table(
    "proposal_answers",
    metadata,
    sa.Column("study_id", sa.ForeignKey("studies.id"), primary_key=True),
    sa.Column("member_id", sa.ForeignKey("members.id"), primary_key=True, index=True),
    # The answer counts only while the study has these terms.
    sa.Column("terms_digest", sa.Text, nullable=False),
    # A serialised ProposalAnswer.
    sa.Column("answer", sa.LargeBinary, nullable=False),
    # The answer's; 0 for an approval.
    sa.Column("reason", sa.Integer, nullable=False),
    # False from when the site pays for another study until it answers again.
    sa.Column("confirmed", sa.Boolean, nullable=False),
)

follow_ups = sa.Table(
    "follow_ups",
    metadata,
    sa.Column("study_id", sa.ForeignKey("studies.id"), primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("definition", sa.LargeBinary, nullable=False),
    # JSON: what pages show of the definition.
    sa.Column("summary", sa.Text, nullable=False),
    sa.Column("asked_by", sa.Text, nullable=False),
    sa.Column("asked_at", Moment, nullable=False),
    sa.Column("asked_of_version", sa.Integer, nullable=False),
    sa.Column("declined_because", sa.Text),
    # Its own study, once opened. That study's `version` is the version of the release that it last made.
    sa.Column("opened_id", sa.ForeignKey("studies.id"), unique=True),
)

# One row for each version of the sampler that the coordinator had when the study was first opened.
rounds = sa.Table(
    "rounds",
    metadata,
    sa.Column("study_id", sa.ForeignKey("studies.id"), primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("sampler_version", sa.Integer, primary_key=True),
    sa.Column("hints", sa.LargeBinary, nullable=False),
    sa.Column("opened_at", Moment, nullable=False),
)

study_sites = sa.Table(
    "study_sites",
    metadata,
    sa.Column("study_id", sa.ForeignKey("studies.id"), primary_key=True),
    sa.Column("member_id", sa.ForeignKey("members.id"), primary_key=True),
    sa.Column("invited", sa.Boolean, nullable=False, default=False),
    sa.Column("admitted", sa.Boolean, nullable=False, default=False),
    sa.Column("excluded", sa.Boolean, nullable=False, default=False),
    # The round that an admitted site is offered while it catches up. Null for the study's current one.
    sa.Column("next_round", sa.Integer),
)

answers = sa.Table(
    "answers",
    metadata,
    sa.Column("study_id", sa.ForeignKey("studies.id"), primary_key=True),
    sa.Column("round", sa.Integer, primary_key=True),
    sa.Column("member_id", sa.ForeignKey("members.id"), primary_key=True),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("reason", sa.Integer, nullable=False),
    # Whether the round waits for this site. One that joins late is welcome but not waited for.
    sa.Column("awaited", sa.Boolean, nullable=False),
    sa.Index("ix_answers_outstanding", "study_id", "round", "awaited", "state"),
)

contributions = sa.Table(
    "contributions",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("study_id", sa.ForeignKey("studies.id"), nullable=False),
    sa.Column("round", sa.Integer, nullable=False),
    sa.Column("member_id", sa.ForeignKey("members.id"), nullable=False, index=True),
    sa.Column("receipt", sa.LargeBinary, nullable=False),
    sa.Column("signature", sa.LargeBinary, nullable=False),
    sa.Column("certificate", sa.LargeBinary, nullable=False),
    sa.Column("rows_in", sa.Integer, nullable=False),
    sa.Column("rows_out", sa.Integer, nullable=False),
    sa.Column("chunks", sa.Integer, nullable=False),
    # JSON about the synthetic rows, for flagging a site far from the others. Null for a tiny sample.
    sa.Column("summary", sa.Text),
    sa.Column("received_at", Moment, nullable=False),
    # Whether the latest release holds it.
    sa.Column("considered", sa.Boolean, nullable=False),
    sa.Column("sampler_version", sa.Integer, nullable=False, server_default="1"),
    # "exact" or "private". Null where the receipt does not say what `rows_in` is.
    sa.Column("count_kind", sa.Text),
    # The curator has left out this round alone. `study_sites` marks a whole site.
    sa.Column("excluded", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.UniqueConstraint("study_id", "round", "member_id", name="uq_one_contribution_a_round"),
)

chunks = sa.Table(
    "chunks",
    metadata,
    sa.Column("contribution_id", sa.ForeignKey("contributions.id"), primary_key=True),
    sa.Column("position", sa.Integer, primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
)

# One row, raised whenever waiting calls on any replica should look again.
change_counter = sa.Table("news", metadata, sa.Column("generation", sa.BigInteger, nullable=False))

# One row, null until a coordinator has run. See uptime.py.
uptime = sa.Table("uptime", metadata, sa.Column("alive_at", Moment))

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
    # A copy of the archive's about.json, for lists. Null where it has none.
    sa.Column("about", sa.LargeBinary),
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

# What the release of a study under review would be. It can always be built again.
previews = sa.Table(
    "previews",
    metadata,
    sa.Column("study_id", sa.ForeignKey("studies.id"), primary_key=True),
    # A digest of the samples that it is made from.
    sa.Column("samples", sa.Text, nullable=False),
    # JSON: what its page shows. Null until it is built, and empty if the rows could not be pooled.
    sa.Column("facts", sa.Text),
    # CSV, compressed with zlib.
    sa.Column("rows", sa.LargeBinary),
)

# The sites with rows in each version, which they may therefore download.
fed_versions = sa.Table(
    "fed_versions",
    metadata,
    sa.Column("member_id", sa.ForeignKey("members.id"), primary_key=True),
    sa.Column("study_id", sa.ForeignKey("studies.id"), primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True),
)

widenings = sa.Table(
    "widenings",
    metadata,
    sa.Column("study_id", sa.ForeignKey("studies.id"), primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("widened_at", Moment, nullable=False),
    sa.Column("access_before", sa.Text, nullable=False),
    sa.Column("access_after", sa.Text, nullable=False),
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
    # A browser that signs in with it may make a curator's changes.
    sa.Column("manages", sa.Boolean, nullable=False, server_default=sa.false()),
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

# Rows of `aliquot.notifications.dispatcher.Sent`. The primary key lets only one replica send an event.
notifications = sa.Table(
    "notifications",
    metadata,
    sa.Column("destination", sa.Text, primary_key=True),
    sa.Column("key", sa.Text, primary_key=True),
    sa.Column("sent_at", sa.Float, nullable=False),
)
