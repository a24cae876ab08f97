"""The HTTP server's thread and connections.

A connection that is idle for 30 s is closed, as is the longest idle one beyond 700.
"""

import asyncio
import contextlib
import logging
import os
import threading
from concurrent.futures import Future
from typing import Any

from aiohttp import web

from oddflow.connectors.http.endpoints import Endpoints
from oddflow.connectors.push.spool import Spool
from oddflow.errors import RunError
from oddflow.node.base import Node
from oddflow.specs.http import HttpIn

# A connection is closed when it has not completed a request's head for this long.
IDLE_SECONDS = 30.0
# Well below the usual limit of open files, which the spool and checkpoints need too.
MAX_CONNECTIONS = 700

# aiohttp would log each malformed request with a traceback, and perhaps with its token.
_SILENT = logging.Logger("silent", logging.CRITICAL + 1)


class _Connections(web.Server):
    """aiohttp limits neither the number of connections nor the time that a request's head may take."""

    def __init__(self, endpoints: Endpoints) -> None:
        super().__init__(self._handle, access_log=None, logger=_SILENT, auto_decompress=False)
        self._endpoints = endpoints
        # The longest idle first.
        self._idle: dict[Any, asyncio.TimerHandle] = {}

    def connection_made(self, handler: Any, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._watch(handler, transport)
        if len(self.connections) > MAX_CONNECTIONS:
            oldest = next(iter(self._idle))
            self._forget(oldest)
            asyncio.get_running_loop().call_soon(oldest.force_close)

    def connection_lost(self, handler: Any, exc: BaseException | None = None) -> None:
        self._forget(handler)
        super().connection_lost(handler, exc)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        self._forget(request.protocol)
        try:
            return await self._endpoints.answer(request)
        finally:
            if transport := request.transport:
                self._watch(request.protocol, transport)

    def _watch(self, handler: Any, transport: asyncio.Transport) -> None:
        self._idle[handler] = asyncio.get_running_loop().call_later(IDLE_SECONDS, transport.abort)

    def _forget(self, handler: Any) -> None:
        if timer := self._idle.pop(handler, None):
            timer.cancel()


class Server:
    def __init__(self, node: Node[HttpIn], spool: Spool) -> None:
        self._node = node
        self._spool = spool
        self._started: Future[None] = Future()
        self._stopping: Future[None] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve()), name="http.in", daemon=True
        )
        self._thread.start()
        try:
            self._started.result()
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else error
            raise RunError(f"cannot listen on {node.settings.host}:{node.settings.port}: {cause}") from None

    def check(self) -> bool:
        if not self._thread.is_alive():
            raise RunError("its HTTP server has failed")
        return True

    def stop(self) -> None:
        self._stopping.set_result(None)
        self._thread.join(10)

    async def _serve(self) -> None:
        settings = self._node.settings
        try:
            connections = _Connections(Endpoints(self._node, self._spool))
            loop = asyncio.get_running_loop()
            listener = await loop.create_server(connections, settings.host, settings.port, backlog=256)
        except Exception as error:
            self._started.set_exception(error)
            return
        self._started.set_result(None)
        await asyncio.wrap_future(self._stopping)
        listener.close()
        connections.pre_shutdown()
        with contextlib.suppress(TimeoutError):
            await connections.shutdown(1)
