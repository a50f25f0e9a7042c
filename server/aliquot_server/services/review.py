"""The calls of a curator who decides what a release holds and says."""

import asyncio
from collections.abc import AsyncIterator

from aliquot.logs import log_event
from aliquot.release.about import About
from aliquot.release.links import preview_path
from aliquot.wire.certificates import Role
from aliquot.wire.v1 import review_pb2, review_pb2_grpc
from aliquot_server.home import CoordinatorHome
from aliquot_server.services.auth import Authenticator, Context
from aliquot_server.store import studies
from aliquot_server.store.database import Connection, Row
from aliquot_server.store.releases import PIECE_BYTES
from aliquot_server.studies import previews, review


class ReviewService(review_pb2_grpc.ReviewServiceServicer):
    def __init__(self, coordinator: CoordinatorHome, gate: Authenticator) -> None:
        self._coordinator, self._authenticator = coordinator, gate

    async def DescribeStudy(
        self, request: review_pb2.DescribeStudyRequest, context: Context
    ) -> review_pb2.DescribeStudyResponse:
        def describe(connection: Connection, _: object) -> Row:
            review.describe(connection, request.name, request.texts)
            return studies.named(connection, request.name)

        async with self._authenticator.call(context, "DescribeStudy", Role.CURATOR) as caller:
            row = await caller.write(describe)
            if request.texts:
                log_event("study_described", study=row.name, by=caller.name)
            about = About.from_text(row.about).to_message()
            return review_pb2.DescribeStudyResponse(about=about, note=row.next_note)

    async def Revise(self, request: review_pb2.ReviseRequest, context: Context) -> review_pb2.ReviseResponse:
        def revise(connection: Connection, _: object) -> None:
            review.revise(
                connection, request.name, request.exclude, request.include, request.round, request.note
            )

        async with self._authenticator.call(context, "Revise", Role.CURATOR) as caller:
            await caller.write(revise)
            log_event("study_revised", study=request.name, by=caller.name)
            return review_pb2.ReviseResponse()

    async def Preview(
        self, request: review_pb2.PreviewRequest, context: Context
    ) -> AsyncIterator[review_pb2.PreviewResponse]:
        async with self._authenticator.call(context, "Preview", Role.CURATOR) as caller:
            name = await caller.read(lambda connection, _: studies.named(connection, request.name).name)
            preview = await asyncio.to_thread(previews.ask_for, self._coordinator.database, name)
            if preview is None:
                yield review_pb2.PreviewResponse(header=review_pb2.PreviewHeader())
                return
            header = review_pb2.PreviewHeader(
                ready=True,
                rows=preview.rows,
                effective_rows=preview.effective_rows,
                sites=preview.sites,
                rows_shown=preview.overview.rows_summarised,
                url=self._coordinator.config.public_web_url + preview_path(name),
                analysis=preview.analysis.to_bytes(),
            )
            rows = await caller.read(lambda on, _: previews.rows_of(on, name)) if request.rows else b""
            yield review_pb2.PreviewResponse(header=header)
            for start in range(0, len(rows), PIECE_BYTES):
                yield review_pb2.PreviewResponse(piece=rows[start : start + PIECE_BYTES])
