"""This module speaks HTTP. It says who may ask, how much, and at which addresses."""

from __future__ import annotations

import asyncio
import contextlib
import io
import json
import os
import socket
import tempfile
import zipfile
from collections.abc import AsyncIterator, Mapping
from functools import partial
from importlib import resources
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

import epiplan as ep
from epiplan.reporting.report import FOLDER, report_html
from epiplan.results.season import BRIEFING, FIT, INDEX, Season
from epiplan.web.questions import OtherProblem
from epiplan.web.session import Session
from epiplan.web.views import Answer, opening_view, pins_view
from epiplan.web.worker import Event, PageJob, Worker

LOOPBACK = "127.0.0.1"
MOST_BYTES = 1_000_000  # A request this long holds a plan of 1,000 steps for 40 controls.
_MOST_CONNECTIONS = 64  # A browser opens about six, so this serves ten of them.
_CLOSING_SECONDS = 3  # After Ctrl-C, a search gets this long to notice.
_LETTERS = tuple("ABCDEF")  # These name the pinned answers.
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; style-src-attr 'unsafe-inline'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class OwnPageOnly:
    """This middleware refuses requests from other sites, any of which can send them here."""

    def __init__(self, app: ASGIApp, port: int) -> None:
        self.app = app
        self.hosts = {f"{name}:{port}".removesuffix(":80") for name in (LOOPBACK, "localhost")}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass on or refuse a request, and add the protective headers to its response."""

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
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


def _archive(files: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def _problem_file(answer: Answer) -> tuple[str, bytes]:
    files = answer.problem.export()
    return next(iter(files.items())) if len(files) == 1 else ("problem.zip", _archive(files))


def _result_folder(answer: Answer) -> tuple[str, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        saved = sorted(answer.result.save(Path(folder) / "result").glob("[!.]*"))
        return "result.zip", _archive({f"result/{x.name}": x.read_bytes() for x in saved})


# Each function gives a file's name and its content.
_DOWNLOADS = {
    "problem": _problem_file,
    "result": _result_folder,
    "report": lambda answer: ("report.html", report_html(answer.result, alone=True).encode()),
}


class Page:
    """A Page answers at the addresses of the live page."""

    def __init__(self, problem: ep.Problem, worker: Worker) -> None:
        self.session, self.worker = Session(problem), worker
        self.downloading = asyncio.Lock()

    def routes(self) -> list[Route]:
        """Return the addresses, with the report's own style and script among the files."""
        routes = [
            Route("/problem", JSONResponse(opening_view(self.session.offer))),
            Route("/ask", self.ask, methods=["POST"]),
            Route("/answers/{token}/{what}", self.download),
            Route("/pins/{width:int}", self.pins),
        ]
        shared = FOLDER / "style.css", FOLDER / "readout.js"
        for file in (*(resources.files("epiplan.web") / "static").iterdir(), *shared):
            stem, _, suffix = file.name.partition(".")
            if suffix in _TYPES:
                content = Response(file.read_bytes(), media_type=_TYPES[suffix])
                routes.append(Route("/" if stem == "index" else f"/{file.name}", content))
        return routes

    async def ask(self, request: Request) -> Response:
        """Answer with a line of JSON for each event: progress, a draft, the answer."""
        if request.headers.get("content-type") != "application/json":
            return PlainTextResponse("Send JSON.", 415)
        body = b""
        async for chunk in request.stream():
            body += chunk
            if len(body) > MOST_BYTES:
                return PlainTextResponse("The request is too large.", 413)
        try:
            asked = self.session.offer.read(body)
        except OtherProblem:
            return PlainTextResponse("epiplan was restarted with another problem.", 409)
        except ep.InputError as error:
            return PlainTextResponse(str(error), 400)
        loop, events = asyncio.get_running_loop(), asyncio.Queue[Event | None]()

        def listener(event: Event | None) -> None:
            with contextlib.suppress(RuntimeError):  # The server may have closed.
                loop.call_soon_threadsafe(events.put_nowait, event)

        job = PageJob(lambda job: self.session.answer(asked, job), listener, asked.tab)
        self.worker.submit(job)

        async def lines() -> AsyncIterator[str]:
            try:
                while (event := await events.get()) is not None:
                    yield json.dumps(event, allow_nan=False) + "\n"
            finally:
                job.cancel()

        return StreamingResponse(lines(), media_type="application/x-ndjson")

    async def pins(self, request: Request) -> Response:
        """Compare the answers whose tokens the query gives, each under its letter."""
        tokens = {k: x for k, x in request.query_params.items() if k in _LETTERS}
        found = {k: x for k, token in tokens.items() if (x := self.session.find(token, pins=True))}
        if len(found) < max(len(tokens), 2):
            return JSONResponse({"gaps": {}, "html": ""})
        return JSONResponse(pins_view(found, request.path_params["width"]))

    async def download(self, request: Request) -> Response:
        """Send an answer's report, its problem file or its whole result folder."""
        make = _DOWNLOADS.get(request.path_params["what"])
        answer = self.session.find(request.path_params["token"])
        if not (make and answer):
            return PlainTextResponse("That answer is no longer kept. Show it again.", 404)
        if self.downloading.locked():
            return PlainTextResponse("Another download is being made. Try again shortly.", 429)
        async with self.downloading:
            name, content = await run_in_threadpool(make, answer)
        disposition = {"Content-Disposition": f'attachment; filename="{name}"'}
        return Response(content, headers=disposition, media_type="application/octet-stream")


def _week_page(season: Season, request: Request) -> Response:
    """Send a briefing that lists every week as it now stands, or a report. Nothing else is sent."""
    path = request.path_params["path"]
    name, _, file = path.partition("/")
    date = next((x for x in season.weeks if season.path(x).name == name), None)
    try:
        if path in ("", INDEX) or (date and file == BRIEFING):
            text = season.page(date)
        elif date and file in ("report.html", f"{FIT}/report.html"):
            text = (season.path(date) / file).read_text("utf-8")
        else:
            return PlainTextResponse("There is no such page.", 404)
    except OSError:
        return PlainTextResponse("That page is missing from the folder.", 404)
    # Each page holds its own, stricter policy, which names its script.
    return Response(text, 200, {"Content-Security-Policy": "frame-ancestors 'none'"}, "text/html")


class Server(uvicorn.Server):
    """A Server shows a problem or a folder of weeks. It listens from the moment that it is made."""

    def __init__(self, shown: ep.Problem | Season, port: int = 0) -> None:
        try:
            self._socket = socket.create_server((LOOPBACK, port))
        except OSError as error:
            raise ep.InputError(
                f"cannot listen on port {port}: {os.strerror(error.errno or 0)}. Give another "
                "--port, or leave it out."
            ) from None
        self.port, self._worker = self._socket.getsockname()[1], Worker()
        self.address = f"http://{LOOPBACK}:{self.port}/"
        if isinstance(shown, Season):
            routes = [Route("/{path:path}", partial(_week_page, shown))]
        else:
            routes = Page(shown, self._worker).routes()
        config = uvicorn.Config(
            OwnPageOnly(Starlette(routes=routes), self.port),
            log_level="error",
            ws="none",
            lifespan="off",
            proxy_headers=False,
            limit_concurrency=_MOST_CONNECTIONS,
            timeout_graceful_shutdown=_CLOSING_SECONDS,
        )
        super().__init__(config)

    def run(self, sockets: list[socket.socket] | None = None) -> None:
        """Answer requests, and return once stopped."""
        try:
            super().run([self._socket])
        finally:
            self._worker.close(_CLOSING_SECONDS)
            self._socket.close()

    def stop(self) -> None:
        """Ask `run` to return. Any thread may call this."""
        self.should_exit = True

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Cancel the jobs first, which ends the answers that are still being sent."""
        self._worker.close()
        await super().shutdown(sockets)
