"""Lets only its own user into a server of talweg's.

Binding to 127.0.0.1 keeps out neither the other users of a login node nor a web page in the user's browser. So a
request must bring the server's secret, name this machine as its host, and come from no other page. A browser gets
the secret from the printed link, and keeps it as a cookie.
"""

from __future__ import annotations

import hmac
import re
import secrets
from typing import Any

HOST = "127.0.0.1"
HEADER = "X-Talweg-Token"  # not Authorization, which a user's settings of Prefect may fill
_QUERY = "token"
_THIS_MACHINE = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?")  # any port, for SSH tunnels


def new_secret() -> str:
    return secrets.token_hex(24)


def entrance(site: str, secret: str, page: str = "") -> str:
    """The link that lets a browser in. ``page`` is a fragment."""
    return f"{site}/?{_QUERY}={secret}{page}"


def guarded(app: Any, secret: str) -> Any:
    """An ASGI application that passes on to ``app`` what its own user asks."""
    from starlette.requests import HTTPConnection
    from starlette.responses import PlainTextResponse, RedirectResponse
    from starlette.websockets import WebSocketClose

    def is_secret(text: str | None) -> bool:
        return hmac.compare_digest((text or "").encode(), secret.encode())

    def answerer(request: HTTPConnection) -> Any:
        headers = request.headers
        cookie = f"talweg-{request.scope['server'][1]}"  # a host's ports share their cookies
        bearer = headers.get("authorization", "").removeprefix("Bearer ")
        if _is_foreign(headers):
            return PlainTextResponse("This server answers only its own pages, at 127.0.0.1 or localhost.", 403)
        if is_secret(request.query_params.get(_QUERY)):
            welcome = RedirectResponse("/")  # the browser keeps the link's fragment
            welcome.set_cookie(cookie, secret, httponly=True, samesite="lax")
            return welcome
        if any(map(is_secret, (request.cookies.get(cookie), headers.get(HEADER), bearer))):
            return app
        return PlainTextResponse("Open the whole link that talweg printed when it started this server.", 401)

    async def serve(scope: Any, receive: Any, send: Any) -> None:
        chosen = app if scope["type"] == "lifespan" else answerer(HTTPConnection(scope))
        if scope["type"] == "websocket" and chosen is not app:
            chosen = WebSocketClose()
        await chosen(scope, receive, send)

    return serve


def _is_foreign(headers: Any) -> bool:
    """Another page may link to this server, and nothing more. Images, scripts and frames are asked with no Origin."""
    host, site = headers.get("host", ""), headers.get("sec-fetch-site")
    is_embedded = site in ("same-site", "cross-site") and headers.get("sec-fetch-dest") != "document"
    return not _THIS_MACHINE.fullmatch(host) or headers.get("origin") not in (None, f"http://{host}") or is_embedded
