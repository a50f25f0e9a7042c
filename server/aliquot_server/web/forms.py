"""Reading a posted form, and checking that this site served it."""

from collections.abc import AsyncGenerator, Mapping
from typing import Any

from starlette.datastructures import MultiDict, UploadFile
from starlette.exceptions import HTTPException
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from aliquot.web.forms import is_own_form, read_body, read_fields
from aliquot_server.errors import NotAllowed
from aliquot_server.web.request_context import FORM_COOKIE, RequestContext

_MAX_FIELDS = 20_000


async def read_form(context: RequestContext, most_bytes: int) -> dict[str, str]:
    return dict(await read_fields(context.request, most_bytes))


async def own_form(context: RequestContext, most_bytes: int) -> dict[str, str]:
    """The fields of a form that this site served to this browser."""
    form = await read_form(context, most_bytes)
    _check_own(context, form)
    return form


async def own_fields(context: RequestContext, most_bytes: int) -> MultiDict:
    """`own_form`, where a name may come more than once. A file that was chosen under "file" is its bytes."""
    is_multipart = context.request.headers.get("Content-Type", "").startswith("multipart/form-data")
    form = MultiDict(await (_read_parts if is_multipart else read_fields)(context.request, most_bytes))
    _check_own(context, form)
    return form


async def _read_parts(request: Request, most_bytes: int) -> list[tuple[str, Any]]:
    async def body() -> AsyncGenerator[bytes, None]:
        yield await read_body(request, most_bytes)

    parser = MultiPartParser(
        request.headers, body(), max_files=1, max_fields=_MAX_FIELDS, max_part_size=most_bytes
    )
    # A table that is uploaded by mistake must not reach the coordinator's disk.
    parser.spool_max_size = most_bytes
    try:
        parts = await parser.parse()
    except (MultiPartException, ValueError):
        raise HTTPException(400, "The form is malformed. Reload the page and send it again") from None
    fields: list[tuple[str, Any]] = [
        (key, value) for key, value in parts.multi_items() if isinstance(value, str)
    ]
    if isinstance(file := parts.get("file"), UploadFile) and file.filename:
        fields.append(("file", await file.read()))
    await parts.close()
    return fields


def _check_own(context: RequestContext, form: Mapping[str, str]) -> None:
    if not is_own_form(context.request, form, context.cookie(FORM_COOKIE)):
        raise NotAllowed(
            "The form did not come from this site. Allow cookies, reload the page and try again."
        )
