"""A curator's calls to ReviewService, from any curator's home."""

import time
from collections.abc import Mapping
from pathlib import Path

from aliquot.errors import AliquotError, CoordinatorError
from aliquot.release.about import MAX_LENGTHS, About, ReleaseNotes, checked_text
from aliquot.release.analysis import Analysis
from aliquot.wire.channel import CALL_SECONDS
from aliquot.wire.enrolment import connect
from aliquot.wire.v1 import review_pb2, review_pb2_grpc

TEXTS = tuple(MAX_LENGTHS)
_PREVIEW_SECONDS = 900
_MAX_ROUND = 2**31 - 1


def describe(home: Path, name: str, texts: Mapping[str, str]) -> ReleaseNotes:
    """Set any of `TEXTS`, and give them all as they now are."""
    checked = {key: checked_text(key, text) for key, text in texts.items()}
    with connect(home) as channel:
        request = review_pb2.DescribeStudyRequest(name=name, texts=checked)
        now = review_pb2_grpc.ReviewServiceStub(channel).DescribeStudy(request, timeout=CALL_SECONDS)
    return ReleaseNotes(**About.from_message(now.about).model_dump(), note=now.note)


def revise(
    home: Path, name: str, exclude: list[str], include: list[str], round: int | None = None, note: str = ""
) -> None:
    """With `round`, only that round of the sites is left out or taken back."""
    if round is not None and not 1 <= round <= _MAX_ROUND:
        raise AliquotError("A round is a whole number from 1. Leave it out to name whole sites.")
    request = review_pb2.ReviseRequest(
        name=name, exclude=exclude, include=include, round=round, note=checked_text("note", note)
    )
    with connect(home) as channel:
        review_pb2_grpc.ReviewServiceStub(channel).Revise(request, timeout=CALL_SECONDS)


def preview(home: Path, name: str, out: Path | None = None) -> tuple[review_pb2.PreviewHeader, Analysis]:
    """Wait until it is built, and write its rows to `out`."""
    from aliquot.tables.write import check_destination, replacing

    if out:
        check_destination(out, (".csv",))
    request, give_up = (
        review_pb2.PreviewRequest(name=name, rows=bool(out)),
        time.monotonic() + _PREVIEW_SECONDS,
    )
    with connect(home) as channel:
        while time.monotonic() < give_up:
            first, *pieces = review_pb2_grpc.ReviewServiceStub(channel).Preview(
                request, timeout=_PREVIEW_SECONDS
            )
            if first.header.ready:
                if out:
                    with replacing(out) as file:
                        file.writelines(each.piece for each in pieces)
                return first.header, Analysis.model_validate_json(first.header.analysis)
            time.sleep(0.3)
    raise CoordinatorError("The preview is still being built. Run this again later.")
