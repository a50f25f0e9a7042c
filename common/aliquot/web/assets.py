"""A site's static files. Pages load nothing from any other host."""

import hashlib
from importlib.resources import files

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from aliquot.report.rendering import stylesheet


def asset_routes(package: str) -> list[Route]:
    """The shared styles followed by the package's static/site.css, its static/site.js, and the icon."""
    return [
        _asset(
            "style.css",
            "text/css",
            stylesheet() + _read(__package__, "base.css") + _read(package, "site.css"),
        ),
        _asset("site.js", "text/javascript", _read(package, "site.js")),
        _asset("icon.svg", "image/svg+xml", _read(__package__, "icon.svg")),
    ]


def _read(package: str, name: str) -> str:
    return (files(package) / "static" / name).read_text("utf-8")


def _asset(name: str, media_type: str, content: str) -> Route:
    headers = {"ETag": f'"{hashlib.sha256(content.encode()).hexdigest()[:16]}"', "Cache-Control": "no-cache"}

    async def send(request: Request) -> Response:
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return Response(status_code=304, headers=headers)
        return Response(content, media_type=media_type, headers=headers)

    return Route(f"/static/{name}", send)
