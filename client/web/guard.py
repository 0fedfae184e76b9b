"""Who may see the page. Listening on loopback is not enough, for three reasons.

Other users of this machine can connect, so every request needs a secret token. Any web site can
send requests here, so a foreign Origin is refused. And a site can point its own name at 127.0.0.1
to read the answers, so a foreign Host is refused too.

The token is never put in a cookie, which a browser would hand to every other port on this machine.
The page's own requests carry it at the start of their paths.
"""

import secrets

from aiohttp import web
from aiohttp.typedefs import Handler

_HEADERS = {
    # Nothing is loaded from elsewhere, and no string can become markup or script.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none';"
        " require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_HTTP_PORT = 80


class Guard:
    def __init__(self, port: int) -> None:
        self.token = secrets.token_urlsafe(24)
        self._root = f"http://127.0.0.1:{port}/"
        self.address = f"{self._root}?token={self.token}"
        self._hosts = {f"127.0.0.1:{port}", f"localhost:{port}"}
        if port == _HTTP_PORT:
            self._hosts |= {"127.0.0.1", "localhost"}
        self._invitation: str | None = None

    def invite(self) -> str:
        """An address that works once. Every user can read a browser's command line."""
        self._invitation = secrets.token_urlsafe(24)
        return f"{self._root}?token={self._invitation}"

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        if host not in self._hosts:
            raise web.HTTPForbidden(text="Refused: the Host is not this machine's loopback.\n")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise web.HTTPForbidden(text="Refused: the request comes from another Origin.\n")
        given = request.query.get("token") or request.path.lstrip("/").partition("/")[0]
        if self._invitation and _same(given, self._invitation):
            self._invitation = None
            raise web.HTTPSeeOther(f"/?token={self.token}")
        if not _same(given, self.token):
            advice = "open the address that `platterfs web` printed"
            raise web.HTTPForbidden(text=f"Refused: the token is missing or wrong; {advice}.\n")
        return await handler(request)


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _same(given: str, secret: str) -> bool:
    return given.isascii() and secrets.compare_digest(given, secret)
