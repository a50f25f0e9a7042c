"""A curator's actions from Python. The commands call this class too."""

import time
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import grpc

from aliquot.cli.options import DEFAULT_HOME
from aliquot.errors import AliquotError, CoordinatorError
from aliquot.release.about import LABELS, About, ReleaseNotes, checked_text
from aliquot.release.analysis import Analysis
from aliquot.samplers import sampler_for
from aliquot.study import Study
from aliquot.wire.v1 import curator_pb2, release_pb2, review_pb2
from aliquot.wire.v1.curator_pb2 import StudyStatus
from aliquot_server.calling import (
    CALL_SECONDS,
    SLOW_CALL_SECONDS,
    Record,
    Time,
    administer,
    message,
    names,
    positive,
    record,
    reviews_at,
    span,
    studies_at,
)

__all__ = ["Curator"]

_POLL_SECONDS = 0.3
_WATCH_SECONDS = 0.5
_SETTLE_SECONDS = 20


class Curator:
    """A curator of a coordinator, on the coordinator's machine or on another.

    A length of time is a timedelta, or text such as "12h" or "7d". A study's status is the message
    StudyStatus of curator.proto. A record is a dictionary, whose times are datetimes in UTC. A refusal
    raises AliquotError.

    Args:
        home: The coordinator's own home, or one that has joined with a curator's invite.
    """

    def __init__(self, home: str | PathLike[str] = DEFAULT_HOME) -> None:
        self.home = Path(home).expanduser()

    def propose(self, study: Study, **options: Any) -> StudyStatus:
        """Show `study` to the sites, which spends nothing. It amends any proposal of the same name.

        Of the `options`, those left out stay as they were proposed, or else have their defaults.

        Args:
            sites: The names of the sites to ask. By default, or if empty, all.
            quorum: The fewest sites for a release. By default 1.
            deadline: How long the first round waits. By default 7 days.
            later_deadline: How long each later round waits. By default at most an hour.
            review: Hold the release until `release` is called.
            access: "public", "invited" (the default) or "listed".
            purpose: What the study is for. Stewards see it.
            cohort, terms, contact, citation: As in `describe`.
        """
        request = curator_pb2.ProposeStudyRequest(opening=_opening(**options))
        request.opening.study = _definition(study)
        with studies_at(self.home) as stub:
            return stub.ProposeStudy(request, timeout=CALL_SECONDS).status

    def open(self, study: Study | str, *, digest: str = "", **options: Any) -> StudyStatus:
        """Ask the sites to draw, which spends their budget.

        Args:
            study: The name of a proposal, or a study. One that was proposed waits for its quorum to approve.
            digest: With a name, refuse if the proposal has been amended to another digest.
            options: As in `propose`.
        """
        opening = _opening(**options)
        if isinstance(study, str):
            request = message(
                curator_pb2.OpenProposedStudyRequest, name=study, digest=digest, changes=opening
            )
            with studies_at(self.home) as stub:
                return stub.OpenProposedStudy(request, timeout=CALL_SECONDS).status
        opening.study = _definition(study)
        if opening.purpose or any(opening.texts.values()):
            self._check_takes_texts()
        with studies_at(self.home) as stub:
            return stub.OpenStudy(opening, timeout=CALL_SECONDS).status

    def _check_takes_texts(self) -> None:
        """An older coordinator would drop them unseen, and release the study without its terms of use."""
        with reviews_at(self.home) as reviews:
            try:
                # No study has an empty name, so this changes nothing.
                reviews.DescribeStudy(review_pb2.DescribeStudyRequest(), timeout=CALL_SECONDS)
            except grpc.RpcError as error:
                if error.code() == grpc.StatusCode.UNIMPLEMENTED:
                    raise CoordinatorError(
                        "The coordinator's Aliquot is too old for --purpose, --cohort, --terms, --contact "
                        "and --citation, so nothing was opened. Upgrade it, or leave those options out."
                    ) from None
                if error.code() != grpc.StatusCode.NOT_FOUND:
                    raise

    def cancel(self, study: str) -> StudyStatus:
        """End the proposal, study or follow-up named `study` without a release."""
        with studies_at(self.home) as stub:
            return stub.CancelStudy(
                message(curator_pb2.CancelStudyRequest, name=study), timeout=CALL_SECONDS
            ).status

    def studies(self) -> list[StudyStatus]:
        """Newest first, without their answers."""
        with studies_at(self.home) as stub:
            return list(stub.ListStudies(curator_pb2.ListStudiesRequest(), timeout=CALL_SECONDS).studies)

    def status(self, study: str) -> StudyStatus:
        """Where `study` stands, with each site's answers and the flags."""
        with studies_at(self.home) as stub:
            return stub.GetStudy(
                message(curator_pb2.GetStudyRequest, name=study), timeout=CALL_SECONDS
            ).status

    def watch(self, study: str) -> Iterator[StudyStatus]:
        """The status of `study` now and at each change, until it is released, held for review or ended."""
        request, last = message(curator_pb2.GetStudyRequest, name=study), None
        with studies_at(self.home) as stub:
            while True:
                # Waiting for the channel lets a watch outlast a restart of the coordinator.
                status = stub.GetStudy(request, timeout=CALL_SECONDS, wait_for_ready=True).status
                if status != last:
                    yield (last := status)
                if status.phase not in ("collecting", "closing"):
                    return
                time.sleep(_WATCH_SECONDS)

    def _settled(self, study: str) -> StudyStatus:
        """Wait a little for the coordinator to act, so that the caller sees the result of a change."""
        request, give_up = (
            message(curator_pb2.GetStudyRequest, name=study),
            time.monotonic() + _SETTLE_SECONDS,
        )
        with studies_at(self.home) as stub:
            while (
                _is_changing(status := stub.GetStudy(request, timeout=CALL_SECONDS).status)
                and time.monotonic() < give_up
            ):
                time.sleep(_POLL_SECONDS)
        return status

    def close(self, study: str, *, now: bool = False) -> StudyStatus:
        """Stop waiting for the current round of `study`, or end its review. `now` skips later rounds too."""
        with studies_at(self.home) as stub:
            stub.CloseStudy(message(curator_pb2.CloseStudyRequest, name=study, now=now), timeout=CALL_SECONDS)
        return self._settled(study)

    def release(self, study: str, note: str | None = None) -> StudyStatus:
        """Release `study`, which must be held for review, with a `note` for its readers."""
        if self.status(study).phase != "review":
            raise AliquotError(f"{study!r} is not held for review. Its status says what it waits for.")
        if note is not None:
            self.describe(study, note=note)
        return self.close(study)

    def admit(self, study: str, site: str) -> StudyStatus:
        """Offer `study` to one more `site`, even after the release."""
        request = message(curator_pb2.AdmitSiteRequest, name=study, site=site)
        with studies_at(self.home) as stub:
            return stub.AdmitSite(request, timeout=CALL_SECONDS).status

    def revise(
        self,
        study: str,
        *,
        exclude: Sequence[str] = (),
        include: Sequence[str] = (),
        round: int | None = None,
        note: str = "",
    ) -> StudyStatus:
        """Change what `study` pools, and take in late samples. A released study gets a new version.

        Args:
            exclude: Sites to leave out.
            include: Sites to take back.
            round: Leave out or take back only this round of those sites.
            note: For readers of the next version.
        """
        sites = {"name": study, "exclude": names(exclude), "include": names(include)}
        if round is None and not note:
            # An older coordinator knows only this call.
            with studies_at(self.home) as stub:
                stub.ReviseStudy(message(curator_pb2.ReviseStudyRequest, **sites), timeout=CALL_SECONDS)
        else:
            request = message(
                review_pb2.ReviseRequest,
                **sites,
                round=positive(round, "round"),
                note=checked_text("note", note),
            )
            with reviews_at(self.home) as reviews:
                reviews.Revise(request, timeout=CALL_SECONDS)
        return self._settled(study)

    def describe(
        self,
        study: str,
        *,
        cohort: str | None = None,
        terms: str | None = None,
        contact: str | None = None,
        citation: str | None = None,
        note: str | None = None,
    ) -> ReleaseNotes:
        """Set any of the texts of `study`, and give them all. A released study gets a new version.

        An empty text removes one.

        Args:
            cohort: Who the patients are.
            terms: The terms of use.
            contact: Whom readers should ask.
            citation: How to cite the release.
            note: For readers of the next version.
        """
        texts = _given(
            {"cohort": cohort, "terms": terms, "contact": contact, "citation": citation, "note": note}
        )
        request = message(review_pb2.DescribeStudyRequest, name=study, texts=texts)
        self._settled(study)
        with reviews_at(self.home) as reviews:
            now = reviews.DescribeStudy(request, timeout=CALL_SECONDS)
        self._settled(study)
        return ReleaseNotes(**About.from_message(now.about).model_dump(), note=now.note)

    def preview(
        self, study: str, out: str | PathLike[str] | None = None
    ) -> tuple[review_pb2.PreviewHeader, Analysis]:
        """The figures and the answers of `study`, which is held for review. Rows go to the CSV file `out`."""
        from aliquot.tables.write import check_destination, replacing

        if out:
            check_destination(Path(out), (".csv",))
        request = message(review_pb2.PreviewRequest, name=study, rows=bool(out))
        give_up = time.monotonic() + SLOW_CALL_SECONDS
        with reviews_at(self.home) as reviews:
            while time.monotonic() < give_up:
                first, *pieces = reviews.Preview(request, timeout=SLOW_CALL_SECONDS)
                if first.header.ready:
                    if out:
                        with replacing(Path(out)) as file:
                            file.writelines(each.piece for each in pieces)
                    return first.header, Analysis.model_validate_json(first.header.analysis)
                time.sleep(_POLL_SECONDS)
        raise CoordinatorError("The preview is still being built. Run this again later.")

    def follow_ups(self, study: str = "") -> curator_pb2.ListFollowUpsResponse:
        """Every follow-up of `study`, or those of any study that wait for a decision."""
        with studies_at(self.home) as stub:
            return stub.ListFollowUps(
                message(curator_pb2.ListFollowUpsRequest, study=study), timeout=CALL_SECONDS
            )

    def accept(
        self,
        study: str,
        number: int,
        *,
        quorum: int | None = None,
        deadline: Time | None = None,
        later_deadline: Time | None = None,
        review: bool = False,
    ) -> StudyStatus:
        """Offer follow-up `number` of `study` to the release's sites.

        The `quorum` is by default the study's. `deadline`, `later_deadline` and `review` are as in `propose`.
        """
        request = message(
            curator_pb2.OpenFollowUpRequest,
            study=study,
            number=positive(number, "number"),
            quorum=positive(quorum, "quorum"),
            deadline=span(deadline, "--deadline"),
            later_deadline=span(later_deadline, "--later-deadline"),
            review=review,
        )
        with studies_at(self.home) as stub:
            return stub.OpenFollowUp(request, timeout=SLOW_CALL_SECONDS).status

    def decline(self, study: str, number: int, reason: str = "") -> release_pb2.FollowUp:
        """Decline follow-up `number` of `study`. The `reason` is shown on the release's page."""
        request = message(
            curator_pb2.DeclineFollowUpRequest, study=study, number=positive(number, "number"), reason=reason
        )
        with studies_at(self.home) as stub:
            return stub.DeclineFollowUp(request, timeout=CALL_SECONDS).follow_up

    def invite(
        self, name: str, role: str = "site", *, expires: Time = "7d", access_for: Time | None = None
    ) -> str:
        """A single-use invite, which is a secret: whoever holds it can join as `name`.

        Args:
            role: "site", "researcher" or "curator".
            expires: How long the invite can be used.
            access_for: How long the membership lasts. By default it has no end.
        """
        return self._invite(name, None, role, expires, access_for)[0]

    def invite_batch(
        self,
        name: str,
        count: int,
        role: str = "site",
        *,
        expires: Time = "7d",
        access_for: Time | None = None,
    ) -> list[str]:
        """Invites for `name`-1 to `name`-`count`. `role`, `expires` and `access_for` are as in `invite`."""
        return self._invite(name, positive(count, "count"), role, expires, access_for)

    def _invite(
        self, name: str, count: int | None, role: str, expires: Time, access_for: Time | None
    ) -> list[str]:
        lasts = span(access_for, "access_for")
        response = administer(
            self.home,
            "Invite",
            name=name,
            count=count,
            role=role,
            expires=span(expires, "expires"),
            access_for=lasts,
        )
        return list(response.invites)

    def members(self) -> Record:
        """Under "members" a record for each member, and under "invites" one for each unused invite."""
        return record(administer(self.home, "ListMembers"))

    def revoke(self, name: str) -> None:
        """Shut out the member `name` at once, and withdraw its invites. Nobody can revoke their own name."""
        administer(self.home, "RevokeMember", name=name)

    def releases(self, study: str | None = None) -> Record:
        """Under "releases" a record for each version of `study`, or of every study."""
        return record(administer(self.home, "ListReleases", study=study))

    def withdraw(
        self, study: str, version: int | None = None, *, reason: str = "", undo: bool = False
    ) -> Record:
        """Stop offering one `version` of `study`, or every version so far. Copies are not recalled.

        The record has the "versions", and under "alike" those still offered that hold the same samples.

        Args:
            reason: Shown to those who ask for it.
            undo: Offer it again instead.
        """
        number = positive(version, "version")
        return record(
            administer(self.home, "Withdraw", study=study, version=number, reason=reason, undo=undo)
        )

    def access(
        self, study: str, level: str | None = None, *, grant: Sequence[str] = (), ungrant: Sequence[str] = ()
    ) -> Record:
        """Who may download `study`, after any change: its "access", and the names "granted" it.

        Under "unknown" are the names in `grant` that no member or token has yet.

        Args:
            level: "public", "invited" or "listed".
            grant: Researchers or guests to put on the study's list.
            ungrant: Those to take off it.
        """
        return record(
            administer(
                self.home, "SetAccess", study=study, access=level, grant=names(grant), ungrant=names(ungrant)
            )
        )

    def issue_token(self, holder: str, valid_for: Time = "30d", *, manage: bool = False) -> Record:
        """A record with a secret "token" for the web site.

        Args:
            holder: A member, or any other name for a guest.
            valid_for: How long it lasts.
            manage: Let a browser that signs in with it make changes on the curator's pages.
        """
        life = span(valid_for, "valid_for")
        return record(administer(self.home, "GiveToken", holder=holder, valid_for=life, manage=manage))

    def tokens(self) -> list[Record]:
        """The tokens issued, without their secrets."""
        return list(map(record, administer(self.home, "ListTokens").tokens))

    def revoke_tokens(self, holder: str | None = None, *, token_id: int | None = None) -> int:
        """End every token of `holder`, or the one with `token_id`. Gives how many."""
        if (holder is None) == (token_id is None):
            raise AliquotError("Give either a holder's name or --id. `aliquot release tokens` lists both.")
        number = positive(token_id, "token_id")
        return int(administer(self.home, "RevokeTokens", holder=holder, id=number).revoked)

    def downloads(self, study: str | None = None, limit: int = 100) -> list[Record]:
        """The latest `limit` downloads of `study`, or of every study."""
        found = administer(self.home, "ListDownloads", study=study, limit=positive(limit, "limit"))
        return list(map(record, found.downloads))


def _opening(
    *,
    sites: Sequence[str] | None = None,
    quorum: int | None = None,
    deadline: Time | None = None,
    later_deadline: Time | None = None,
    review: bool | None = None,
    access: str | None = None,
    purpose: str | None = None,
    **texts: str | None,
) -> curator_pb2.OpenStudyRequest:
    """What is left unset is as it was proposed, or else the coordinator's default."""
    if unknown := set(texts) - set(LABELS):
        raise AliquotError(f"There is no option {min(unknown)!r}. `help(Curator.propose)` lists them.")
    clearable = {"sites": sites, "review": review, "purpose": purpose}
    return message(
        curator_pb2.OpenStudyRequest,
        sites=names(sites),
        quorum=positive(quorum, "quorum"),
        deadline=span(deadline, "--deadline"),
        later_deadline=span(later_deadline, "--later-deadline"),
        review=review,
        access=access,
        purpose=purpose,
        texts=_given(texts),
        cleared=[name for name, value in clearable.items() if value is not None and not value],
    )


def _given(texts: Mapping[str, str | None]) -> dict[str, str]:
    return {key: checked_text(key, text) for key, text in texts.items() if text is not None}


def _definition(study: Study) -> bytes:
    if not isinstance(study, Study):
        raise AliquotError("Give a Study. `aliquot.Study.load` reads one from its file.")
    sampler_for(study)
    return study.to_bytes()


def _is_changing(status: StudyStatus) -> bool:
    """Whether the coordinator is about to take a step by itself."""
    is_due = status.phase == "collecting" and status.deadline.seconds <= time.time()
    return status.phase == "closing" or (is_due and status.state != "proposed")
