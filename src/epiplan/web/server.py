"""The HTTP side: who may ask, how much, and the few addresses that there are."""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import AsyncIterator
from importlib import resources

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

import epiplan as ep
from epiplan.web.downloads import DOWNLOADS
from epiplan.web.session import Session
from epiplan.web.views import opening_view
from epiplan.web.worker import Event, Job, Worker

LOOPBACK = "127.0.0.1"
MOST_BYTES = 1_000_000  # of a request; a plan of 1,000 steps for 40 controls fits
_MOST_CONNECTIONS = 64
_CLOSING_SECONDS = 3
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class OwnPageOnly:
    """Any site that the user visits can send requests here, under its own Origin or Host."""

    def __init__(self, app: ASGIApp, port: int) -> None:
        self.app = app
        self.hosts = {f"{name}:{port}".removesuffix(":80") for name in (LOOPBACK, "localhost")}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        app = self.app
        if scope["type"] == "http" and not self._is_own(Headers(scope=scope), scope["path"]):
            app = PlainTextResponse("Open the address that `epiplan serve` printed.", 403)
        await app(scope, receive, with_headers)

    def _is_own(self, headers: Headers, path: str) -> bool:
        host = headers.get("host")
        # A link may lead to the page from anywhere. An image's request has no Origin.
        is_near = path == "/" or headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        return host in self.hosts and headers.get("origin") in (None, f"http://{host}") and is_near


class Page:
    def __init__(self, problem: ep.Problem) -> None:
        self.session, self.worker = Session(problem), Worker()
        self.downloading = asyncio.Lock()

    def app(self) -> Starlette:
        routes = [
            Route("/problem", JSONResponse(opening_view(self.session.offer))),
            Route("/ask", self.ask, methods=["POST"]),
            Route("/answers/{number:int}/{what}", self.download),
        ]
        for file in (resources.files("epiplan.web") / "static").iterdir():
            stem, _, suffix = file.name.partition(".")
            if suffix in _TYPES:
                content = Response(file.read_bytes(), media_type=_TYPES[suffix])
                routes.append(Route("/" if stem == "index" else f"/{file.name}", content))
        return Starlette(routes=routes)

    async def ask(self, request: Request) -> Response:
        """Answers with a line of JSON for each event: progress, a draft, the answer."""
        if request.headers.get("content-type") != "application/json":
            return PlainTextResponse("Send JSON.", 415)
        body = b""
        async for chunk in request.stream():
            body += chunk
            if len(body) > MOST_BYTES:
                return PlainTextResponse("The request is too large.", 413)
        try:
            question = self.session.offer.read(body)
        except ep.InputError as error:
            return PlainTextResponse(str(error), 400)
        loop, events = asyncio.get_running_loop(), asyncio.Queue[Event | None]()

        def listener(event: Event | None) -> None:
            with contextlib.suppress(RuntimeError):  # the server has closed
                loop.call_soon_threadsafe(events.put_nowait, event)

        job = Job(lambda job: self.session.answer(question, job), listener)
        self.worker.submit(job)

        async def lines() -> AsyncIterator[str]:
            try:
                while (event := await events.get()) is not None:
                    yield json.dumps(event, allow_nan=False) + "\n"
            finally:
                job.cancel()

        return StreamingResponse(lines(), media_type="application/x-ndjson")

    async def download(self, request: Request) -> Response:
        make = DOWNLOADS.get(request.path_params["what"])
        answer = self.session.numbered(request.path_params["number"])
        if not (make and answer):
            return PlainTextResponse("That answer is no longer kept. Show it again.", 404)
        if self.downloading.locked():
            return PlainTextResponse("Another download is being made. Try again shortly.", 429)
        async with self.downloading:
            name, content = await run_in_threadpool(make, answer)
        disposition = {"Content-Disposition": f'attachment; filename="{name}"'}
        return Response(content, headers=disposition, media_type="application/octet-stream")


class Server:
    """It listens from the moment that it is made. `run` answers until Ctrl-C or `stop`."""

    def __init__(self, problem: ep.Problem, port: int = 0) -> None:
        self.page = Page(problem)
        try:
            self._socket = socket.create_server((LOOPBACK, port))
        except OSError as error:
            self.page.worker.close(0)
            raise ep.InputError(
                f"cannot listen on port {port}: {os.strerror(error.errno or 0)}. Give another "
                "--port, or leave it out."
            ) from None
        self.port = self._socket.getsockname()[1]
        self.address = f"http://{LOOPBACK}:{self.port}/"
        config = uvicorn.Config(
            OwnPageOnly(self.page.app(), self.port),
            log_level="error",
            ws="none",
            lifespan="off",
            proxy_headers=False,
            limit_concurrency=_MOST_CONNECTIONS,
            timeout_graceful_shutdown=_CLOSING_SECONDS,
        )
        self._server = _Uvicorn(config)
        self._server.worker = self.page.worker

    def run(self) -> None:
        try:
            self._server.run([self._socket])
        finally:
            self.page.worker.close(_CLOSING_SECONDS)
            self._socket.close()

    def stop(self) -> None:
        self._server.should_exit = True


class _Uvicorn(uvicorn.Server):
    worker: Worker

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self.worker.submit(None)  # which ends the answers that are still being sent
        await super().shutdown(sockets)
