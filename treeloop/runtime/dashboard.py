"""The dashboard's web server. Browsers poll it, so a slow one holds nothing up."""

import asyncio
import errno
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from aiohttp import web
from pydantic import BaseModel, ConfigDict, ValidationError

from treeloop.common.errors import InputError, RunError
from treeloop.common.process.shell import Shell
from treeloop.common.protocol.messages import Action
from treeloop.pages import asset
from treeloop.runtime.broker import LOOPBACK
from treeloop.runtime.feed import Feed
from treeloop.runtime.monitor import PAGE_HEARS_S, MonitorNode
from treeloop.runtime.requests import checked_request
from treeloop.runtime.rivals import Rivals, offered

DEFAULT_PORT = 8765
_WATCHED_S = 15.0  # closing a long run can keep a browser's request waiting
_FILES = {
    "/": ("dashboard.html", "text/html"),
    **{f"/{name}": (name, "text/css") for name in ("style.css", "uPlot.min.css")},
    **{
        f"/{name}": (name, "text/javascript")
        for name in ("uPlot.iife.js", "charts.js", "scene.js", "rival.js", "dashboard.js")
    },
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


@dataclass(frozen=True)
class Address:
    host: str = LOOPBACK
    port: int | None = None  # None: the default port, or any free one if that is taken
    other_names: Sequence[str] = ()  # by which browsers may reach it, beside loopback


class _Order(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    action: Action
    value: float | list[float] = 0.0


class Dashboard:
    """Serves the page and the monitor's state, and passes a user's changes to the observer."""

    def __init__(self, monitor: MonitorNode, shell: Shell, address: Address) -> None:
        self._monitor, self._shell, self._address = monitor, shell, address
        self._feed, self._rivals = Feed(monitor), Rivals(monitor.blueprint)
        self._everywhere = address.host in ("0.0.0.0", "::")
        names = (*address.other_names, *([] if self._everywhere else [address.host]))
        self._names = {LOOPBACK, "localhost", "::1", *(name.lower() for name in names)}
        app = web.Application(middlewares=[self._guard], client_max_size=2048)
        app.add_routes(web.get(path, self._file) for path in _FILES)
        app.router.add_get("/api/setup", self._setup)
        app.router.add_get("/api/state", self._state)
        app.router.add_post("/api/change", self._change)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)

    async def start(self) -> str:
        """Start serving, and return the address to open."""
        host, port = self._address.host, self._address.port
        await self._runner.setup()
        for candidate in (DEFAULT_PORT, 0) if port is None else (port,):
            try:
                await web.TCPSite(self._runner, host, candidate).start()
                break
            except OSError as error:
                if port is not None or error.errno != errno.EADDRINUSE:
                    raise RunError(
                        f"cannot serve the dashboard on {host}:{candidate}: {error.strerror}. "
                        "Choose another --port or --host"
                    ) from None
        shown = LOOPBACK if self._everywhere else f"[{host}]" if ":" in host else host
        return f"http://{shown}:{self._runner.addresses[0][1]}/"

    async def stop(self) -> None:
        """Stop serving, once open pages have had the time to fetch the verdict."""
        self._feed.over = True
        try:
            if asyncio.get_running_loop().time() < self._monitor.watched_until_s:
                await asyncio.sleep(PAGE_HEARS_S)
        finally:
            await self._runner.cleanup()
            await self._rivals.close()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "").lower()
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        # The Host check stops DNS rebinding; the Origin check stops other pages in this browser.
        if name not in self._names:
            raise web.HTTPForbidden(text="this host name is not allowed; see --allow-host")
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise web.HTTPForbidden(text="requests from other origins are refused")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _file(self, request: web.Request) -> web.Response:
        name, content_type = _FILES[request.path]
        return web.Response(text=asset(name), content_type=content_type)

    async def _setup(self, request: web.Request) -> web.Response:
        return web.json_response(self._feed.setup())

    async def _state(self, request: web.Request) -> web.Response:
        now_s = asyncio.get_running_loop().time()
        self._monitor.watched_until_s = now_s + _WATCHED_S
        state = self._feed.snapshot(now_s, self._shell.connection.connected)
        if code := request.query.get("rival"):
            if code not in offered(self._monitor.blueprint):
                raise web.HTTPBadRequest(text="this loop has no such rival")
            state["rival"] = self._rivals.snapshot(code, self._monitor.recording)
        return web.json_response(state)

    async def _change(self, request: web.Request) -> web.Response:
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="send application/json")
        try:
            order = _Order.model_validate_json(await request.read())
            run, loop = self._monitor.run, self._monitor.blueprint
            message = checked_request(run, order.action, order.value, loop)
        except ValidationError as error:
            raise web.HTTPBadRequest(text=error.errors()[0]["msg"]) from None
        except InputError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        if self._feed.over or not self._monitor.run or not self._shell.connection.connected:
            raise web.HTTPServiceUnavailable(text="no loop is running")
        self._shell.publish([message])
        return web.json_response({"id": message.id}, status=202)
