"""The HTTP port: status as JSON, metrics for Prometheus, and a switch for the adversary."""

import hmac
import ipaddress
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import h11
import trio

from zlink.daemons import metrics
from zlink.errors import ZlinkError

MAX_BODY = 4096
MAX_CLIENTS = 32
REQUEST_TIME = 5.0

_ROUTES = {"/status": b"GET", "/metrics": b"GET", "/adversary": b"PUT"}


def token_of(secret: bytes) -> str:
    """The bearer token. It opens the HTTP port, and tells nothing that a hop would accept."""
    return hmac.digest(secret, b"zlink http", "sha256").hex()


class _Answer(NamedTuple):
    status: HTTPStatus
    body: bytes
    headers: tuple[tuple[str, str], ...]


def _json(status: HTTPStatus, value: object, *headers: tuple[str, str]) -> _Answer:
    body = json.dumps(value).encode() + b"\n"
    return _Answer(status, body, (("content-type", "application/json"), *headers))


def _refusal(status: HTTPStatus, cause: str, *headers: tuple[str, str]) -> _Answer:
    return _json(status, {"error": cause}, *headers)


class StatusServer:
    def __init__(
        self,
        status: Callable[[], dict[str, Any]],
        switch: Callable[[str], Awaitable[None]],
        secret: bytes | None,
    ) -> None:
        self._status = status
        self._switch = switch
        self._token = secret and token_of(secret).encode()
        self._clients: list[trio.CancelScope] = []

    async def handle(self, stream: trio.SocketStream) -> None:
        """One request a connection. When too many clients dawdle, the oldest is dropped."""
        if len(self._clients) >= MAX_CLIENTS:
            next((c for c in self._clients if not c.cancel_called), self._clients[0]).cancel()
        connection = h11.Connection(h11.SERVER)
        with trio.move_on_after(REQUEST_TIME) as scope:
            self._clients.append(scope)
            try:
                with suppress(trio.BrokenResourceError, h11.LocalProtocolError):
                    await _reply(connection, stream, await self._answer(connection, stream))
            finally:
                self._clients.remove(scope)

    async def _answer(self, connection: h11.Connection, stream: trio.SocketStream) -> _Answer:
        try:
            request = await _next_event(connection, stream)
            if not isinstance(request, h11.Request):
                raise trio.BrokenResourceError
            if refusal := self._screen(request):
                return refusal
            if request.method == b"GET":
                if request.target.startswith(b"/status"):
                    return _json(HTTPStatus.OK, self._status())
                kind = ("content-type", metrics.CONTENT_TYPE)
                return _Answer(HTTPStatus.OK, metrics.render(self._status()), (kind,))
            body = b""
            while isinstance(event := await _next_event(connection, stream), h11.Data):
                body += event.data
                if len(body) > MAX_BODY:
                    return _refusal(HTTPStatus(413), f"the body is past {MAX_BODY} bytes")
        except h11.RemoteProtocolError as error:
            return _refusal(HTTPStatus(error.error_status_hint), "that is not an HTTP request")
        return await self._put(body)

    def _screen(self, request: h11.Request) -> _Answer | None:
        headers = dict(request.headers)
        # A browser names the page's origin, or at least says that the user did not type this.
        if b"origin" in headers or headers.get(b"sec-fetch-site", b"none") != b"none":
            return _refusal(HTTPStatus.FORBIDDEN, "requests from web pages are refused")
        if self._token:
            scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
            if scheme.lower() != b"bearer" or not hmac.compare_digest(token.strip(), self._token):
                cause = "a bearer token is needed; `zlink status --token` makes it from the secret"
                return _refusal(HTTPStatus.UNAUTHORIZED, cause, ("www-authenticate", "Bearer"))
        elif not _is_literal(headers.get(b"host", b"localhost")):
            cause = "without a secret, ask by IP address or as localhost"
            return _refusal(HTTPStatus.FORBIDDEN, cause)
        method = _ROUTES.get(request.target.decode("latin-1").partition("?")[0])
        if method is None:
            return _refusal(HTTPStatus.NOT_FOUND, f"the paths are {', '.join(_ROUTES)}")
        if method != request.method:
            allow = method.decode()
            return _refusal(HTTPStatus.METHOD_NOT_ALLOWED, f"use {allow}", ("allow", allow))
        return None

    async def _put(self, body: bytes) -> _Answer:
        spec: object = body.decode(errors="replace").strip()
        if body.lstrip().startswith(b"{"):
            try:
                fields = json.loads(body)
                spec = fields["adversary"] if list(fields) == ["adversary"] else None
            except (ValueError, RecursionError):
                spec = None
        if not isinstance(spec, str):
            return _refusal(HTTPStatus.BAD_REQUEST, 'send a spec, or just {"adversary": "SPEC"}')
        try:
            await self._switch(spec)
        except ZlinkError as error:
            return _refusal(HTTPStatus.BAD_REQUEST, str(error))
        return _json(HTTPStatus.OK, self._status())


def _is_literal(host: bytes) -> bool:
    """A page can point its own domain name at this machine, but not an address."""
    try:
        name = urlsplit(f"//{host.decode()}").hostname or ""
        return name == "localhost" or bool(ipaddress.ip_address(name).version)
    except ValueError:
        return False


async def _next_event(connection: h11.Connection, stream: trio.SocketStream) -> object:
    while (event := connection.next_event()) is h11.NEED_DATA:
        if connection.they_are_waiting_for_100_continue:
            go_on = h11.InformationalResponse(status_code=100, headers=[])
            await stream.send_all(connection.send(go_on))
        connection.receive_data(await stream.receive_some())
    return event


async def _reply(connection: h11.Connection, stream: trio.SocketStream, answer: _Answer) -> None:
    headers = [*answer.headers, ("content-length", str(len(answer.body))), ("connection", "close")]
    head = h11.Response(status_code=answer.status, reason=answer.status.phrase, headers=headers)
    await stream.send_all(connection.send(head))
    await stream.send_all(connection.send(h11.Data(answer.body)))
    await stream.send_eof()
    while await stream.receive_some():  # Closing on an unread body would reset our answer away.
        pass
