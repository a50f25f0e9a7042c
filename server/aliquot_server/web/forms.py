"""Reading a posted form, and checking that this site served it."""

from collections.abc import Mapping

from aliquot.web.forms import is_own_form, read_fields
from aliquot_server.errors import NotAllowed
from aliquot_server.web.request_context import FORM_COOKIE, RequestContext


async def read_form(context: RequestContext, most_bytes: int) -> dict[str, str]:
    return dict(await read_fields(context.request, most_bytes))


async def own_form(context: RequestContext, most_bytes: int) -> dict[str, str]:
    """The fields of a form that this site served to this browser."""
    form = await read_form(context, most_bytes)
    check_own(context, form)
    return form


def check_own(context: RequestContext, form: Mapping[str, str]) -> None:
    if not is_own_form(context.request, form, context.cookie(FORM_COOKIE)):
        raise NotAllowed(
            "The form did not come from this site. Allow cookies, reload the page and try again."
        )
