"""Downloads, streamed from the database a piece at a time."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import PurePath

from starlette.concurrency import iterate_in_threadpool, run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from aliquot.errors import AliquotError
from aliquot.logs import log_event
from aliquot.release.inflating import inflate
from aliquot.release.links import download_name
from aliquot.release.manifest import ABOUT, ANALYSIS, MANIFEST, SIGNATURE
from aliquot_server.errors import Busy, NotFound
from aliquot_server.store import downloads, releases
from aliquot_server.store.downloads import Download
from aliquot_server.web.request_context import RequestContext

MAX_DOWNLOADS = 32
MAX_DOWNLOADS_A_HOLDER = 8
MAX_ANONYMOUS_DOWNLOADS = 16
_MEDIA_TYPES = {".csv": "text/csv", ".parquet": "application/vnd.apache.parquet", ".zip": "application/zip"}


DOWNLOAD_KEY = "aliquot.download"
"""Set in the scope of a request that is answered with a large file."""


class Files:
    """Counts the downloads in progress on this replica, since each holds a few megabytes."""

    def __init__(self) -> None:
        self._open: Counter[str | None] = Counter()

    async def send(self, request: Request) -> Response:
        context = RequestContext(request)
        found = await run_in_threadpool(_find, context)
        if isinstance(found, bytes):
            return Response(found, media_type="application/json")
        manifest, media_type = found.release.manifest, _MEDIA_TYPES[PurePath(found.file).suffix]
        name = download_name(manifest.study, manifest.version, found.file)
        headers = {"Content-Disposition": f'attachment; filename="{name}"', "Content-Length": str(found.size)}
        if request.method == "HEAD":
            return Response(headers=headers, media_type=media_type)
        return _Stream(context, found, self._place(context.reader.name), headers, media_type)

    @contextmanager
    def _place(self, holder: str | None) -> Iterator[None]:
        most = MAX_ANONYMOUS_DOWNLOADS if holder is None else MAX_DOWNLOADS_A_HOLDER
        if self._open[holder] >= most or self._open.total() >= MAX_DOWNLOADS:
            raise Busy("Too many downloads are in progress. Try again when one has ended.")
        self._open[holder] += 1
        try:
            yield
        finally:
            self._open -= Counter([holder])


def _find(context: RequestContext) -> Download | bytes:
    file = context.request.path_params["file"]
    with context.database.read() as connection:
        reader = context.identify(connection)
        if file not in (MANIFEST, SIGNATURE, ANALYSIS, ABOUT):
            return downloads.prepare(connection, reader, context.study_name, context.version, file)
        release = downloads.available(connection, reader, context.study_name, context.version)
        if file in (ANALYSIS, ABOUT):
            if file not in release.manifest.files:
                raise NotFound(f"This version was made by an earlier Aliquot, and has no {file}.")
            return release.about_json if file == ABOUT else releases.analysis_json(connection, release)
    return release.signed_bytes if file == MANIFEST else release.signature


class _Stream(StreamingResponse):
    def __init__(
        self,
        context: RequestContext,
        download: Download,
        place: AbstractContextManager[None],
        headers: dict[str, str],
        media_type: str,
    ) -> None:
        super().__init__((), headers=headers, media_type=media_type)
        self._context, self._download, self._place = context, download, place

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope[DOWNLOAD_KEY] = True
        with self._place:
            self.body_iterator = iterate_in_threadpool(self._blocks(await run_in_threadpool(self._log_start)))
            try:
                await super().__call__(scope, receive, send)
            except (AliquotError, TimeoutError) as error:
                # The connection closes short of its Content-Length, which every client reports.
                log_event("download_cut_off", logging.WARNING, cause=type(error).__name__)

    def _log_start(self) -> int:
        with self._context.database.write() as connection:
            return self._download.log_start(connection, self._context.reader)

    def _blocks(self, entry_id: int) -> Iterator[bytes]:
        size, sent = self._download.size, 0
        for block in inflate(self._pieces()) if self._download.extent.deflated else self._pieces():
            sent += len(block)
            # Before the last block goes, since a client may hang up as soon as it has it.
            if sent == size:
                with self._context.database.write() as connection:
                    downloads.log_finish(connection, entry_id)
            yield block
        if sent != size:
            # Ending normally would leave the client waiting for the rest.
            raise EOFError("the stored release is damaged")

    def _pieces(self) -> Iterator[bytes]:
        context, offset = self._context, 0
        while offset < self._download.extent.length:
            with context.database.read() as connection:
                piece = self._download.read(connection, context.identify(connection), offset)
            offset += len(piece)
            yield piece
