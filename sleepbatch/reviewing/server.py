"""Serve the page and its data to one person on this machine. No address leads to a file."""

import asyncio
import base64
import hashlib
import json
import re
import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any, Generic, Literal, TypeVar

from jinja2 import Environment, FileSystemLoader
from pydantic import BaseModel, Field, ValidationError
from pydantic import Json as JsonText
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, Finish, RequestHandler

from sleepbatch.errors import SleepbatchError, UsageError
from sleepbatch.hypnograms.journal import EpochChange
from sleepbatch.night.overlays import OverlayKind
from sleepbatch.reporting.assembly import ASSETS
from sleepbatch.reviewing.choices import Choices, Hertz, read_choices, save_choices
from sleepbatch.reviewing.corrections import CannotSaveNow
from sleepbatch.reviewing.event_file import EventChange
from sleepbatch.reviewing.session import Json, ReviewedStore

_HOST = "127.0.0.1"
# An SSH tunnel may use any port. A name that only resolves to this machine could belong to anyone.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?")
_LARGEST_REQUEST = 2**24
Change = TypeVar("Change")


class SpanQuery(BaseModel):
    start: Annotated[float, Field(ge=-1e4, le=1e8)]
    seconds: Annotated[float, Field(gt=0, le=900)]
    filters: Literal["usual", "50", "60", "none"] = "usual"
    bands: JsonText[dict[str, tuple[Hertz, Hertz]]] = {}


class ListQuery(BaseModel):
    kind: OverlayKind
    family: str


class ChangeList(BaseModel, Generic[Change]):
    changes: list[Change]
    request: Annotated[str, Field(max_length=64)] = ""


def _page() -> tuple[str, str]:
    """The page, and a policy that lets it run its own script and reach nothing but this server."""
    environment = Environment(loader=FileSystemLoader([Path(__file__).parent / "assets", ASSETS]))
    page = environment.get_template("review.html").render()
    script = page.partition("<script>")[2].partition("</script>")[0]
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return page, (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; img-src data:; "
        "connect-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
    )


class Guarded(RequestHandler):
    """Every request passes here first. This class itself answers those for an unknown address."""

    def initialize(self) -> None:
        self.store: ReviewedStore = self.settings["store"]

    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", self.settings["policy"])
        self.set_header("Referrer-Policy", "no-referrer")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-store")

    def refuse(self, status: int, message: str) -> Finish:
        self.set_status(status)
        return Finish({"error": message})

    def prepare(self) -> None:
        host = self.request.headers.get("Host", "")
        if not _OWN_HOST.fullmatch(host) or self.request.headers.get("Origin") not in (
            None,
            f"http://{host}",
        ):
            raise self.refuse(403, "Requests from other hosts and pages are refused.")
        token = self.request.query_arguments.get("token", [b""])[0]
        if not secrets.compare_digest(token, self.settings["token"].encode()):
            raise self.refuse(
                403, "Open the whole address that sleepbatch review has printed, with its token."
            )
        if type(self) is Guarded:
            raise self.refuse(404, "There is no such page.")

    def log_exception(self, typ: Any, value: Any, tb: Any) -> None:
        self.request.uri = self.request.path  # The log must not hold the token.
        super().log_exception(typ, value, tb)

    @property
    def night_name(self) -> str:
        return self.get_query_argument("night", strip=False)

    @property
    def channels(self) -> list[str]:
        return self.get_query_arguments("channel", strip=False)

    def arguments_of(self, query: type[BaseModel]) -> dict[str, str]:
        return {
            key: self.get_query_argument(key) for key in query.model_fields.keys() & self.request.arguments
        }

    async def answer(self, work: Callable[[], Json], thread: str = "files") -> None:
        try:
            self.set_header("Content-Type", "application/json")
            self.write(
                json.dumps(await asyncio.wrap_future(self.settings[thread].submit(work)), allow_nan=False)
            )
        except ValidationError:
            raise self.refuse(400, "The request is not valid.") from None
        except SleepbatchError as error:
            status = (
                409 if isinstance(error, CannotSaveNow) else 400 if isinstance(error, UsageError) else 500
            )
            raise self.refuse(status, str(error)) from None


class PageHandler(Guarded):
    def get(self) -> None:
        self.write(self.settings["page"])


class NightsHandler(Guarded):
    async def get(self) -> None:
        await self.answer(self.store.nights)


class OverviewHandler(Guarded):
    async def get(self) -> None:
        name = self.night_name
        await self.answer(lambda: self.store.night(name).overview())


class ChoicesHandler(Guarded):
    async def get(self) -> None:
        await self.answer(lambda: read_choices().model_dump(by_alias=True))

    async def post(self) -> None:
        def save() -> Json:
            save_choices(Choices.model_validate_json(self.request.body))
            return {}

        await self.answer(save)


class SignalsHandler(Guarded):
    async def get(self) -> None:
        name, channels, given = self.night_name, self.channels, self.arguments_of(SpanQuery)

        def read() -> Json:
            span, night = SpanQuery.model_validate(given), self.store.night(name, checks_store=False)
            return night.signals(span.start, span.start + span.seconds, channels, span.filters, span.bands)

        await self.answer(read, "signals")


class ListedHandler(Guarded):
    async def get(self) -> None:
        name, channels, given = self.night_name, self.channels, self.arguments_of(ListQuery)

        def read() -> Json:
            wanted = ListQuery.model_validate(given)
            return self.store.night(name, checks_store=False).listed(wanted.kind, wanted.family, channels)

        await self.answer(read, "signals")


class StagesHandler(Guarded):
    async def get(self) -> None:
        name = self.night_name
        await self.answer(lambda: self.store.night(name).file.state()._asdict())

    async def post(self) -> None:
        name = self.night_name

        def save() -> Json:
            body = ChangeList[EpochChange].model_validate_json(self.request.body)
            return self.store.night(name).file.save(body.changes, body.request)._asdict()

        await self.answer(save)


class EventsHandler(Guarded):
    async def get(self) -> None:
        name = self.night_name
        await self.answer(lambda: self.store.night(name).events.state())

    async def post(self) -> None:
        name = self.night_name

        def save() -> Json:
            body = ChangeList[EventChange].model_validate_json(self.request.body)
            return self.store.night(name).events.save(body.changes, body.request)

        await self.answer(save)


async def serve(store: ReviewedStore, port: int, announce: Callable[[str], None]) -> None:
    """Serve until the task is cancelled. Port 0 takes a free one."""
    try:
        sockets = bind_sockets(port, _HOST)
    except (OSError, OverflowError) as error:
        raise UsageError(f"Cannot listen on port {port}: {error}. Choose another --port, or none.") from None
    (page, policy), token = _page(), secrets.token_urlsafe(24)
    routes: list[Any] = [
        ("/", PageHandler),
        ("/nights", NightsHandler),
        ("/overview", OverviewHandler),
        ("/signals", SignalsHandler),
        ("/listed", ListedHandler),
        ("/choices", ChoicesHandler),
        ("/stages", StagesHandler),
        ("/events", EventsHandler),
    ]
    settings: dict[str, Any] = {"store": store, "token": token, "page": page, "policy": policy}
    # Reading a signal must not hold up saving. More threads would each keep the memory that they have used.
    threads = {"files": ThreadPoolExecutor(1), "signals": ThreadPoolExecutor(1)}
    settings |= threads
    application = Application(routes, default_handler_class=Guarded, log_function=lambda _: None, **settings)
    server = HTTPServer(application, max_body_size=_LARGEST_REQUEST)
    server.add_sockets(sockets)
    try:
        announce(f"http://{_HOST}:{sockets[0].getsockname()[1]}/?token={token}")
        await asyncio.Event().wait()
    finally:
        server.stop()
        await server.close_all_connections()
        for thread in threads.values():
            thread.shutdown()
