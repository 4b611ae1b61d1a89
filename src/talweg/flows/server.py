"""A Prefect server of talweg's own, as a child process that cannot outlive its parent.

Prefect's temporary server holds up the exit after Ctrl-C and survives SIGTERM. This module's
``main`` is the child. The parent's side imports nothing heavy, so the child gets a head start.
"""

from __future__ import annotations

import asyncio
import contextlib
import gc
import os
import random
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

from talweg import system
from talweg.calls.threads import Shared
from talweg.errors import RunError
from talweg.flows import guard, internals
from talweg.flows.network import bypass_proxy

PATIENCE = 300  # seconds for the start, which is slow when many begin at once on a new database
_READY, _CONFIGURED = "talweg-ready", "talweg-configured"  # the child's words, each with an address
_SECRET = "TALWEG_SERVER_SECRET"  # a variable, since all users can read a command line
_BUSY, _BUSY_SECONDS = 503, 15  # the status of a write that met another, and how long it is tried again
# A server for one run has no use for the block types, and must write its events before it ends.
_BRIEF = {
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
    "PREFECT_UI_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "0.25",
}


class Server:
    """A local server, unless the child finds the user's own in Prefect's settings. ``wait`` gives the address.

    With a ``port`` the local one is complete, with a UI and schedules; a port that is taken gives way to a free one.
    """

    def __init__(self, port: int | None = None) -> None:
        self._port, self._defaults = ("", _BRIEF) if port is None else (str(port), {})
        self.is_own, self.secret = True, guard.new_secret()
        self._url, self._answered = "", threading.Event()

    def __enter__(self) -> Self:
        bypass_proxy()
        self._log = tempfile.TemporaryFile("w+", errors="replace")
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(os.getpid()), self._port],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=self._defaults | dict(os.environ) | {_SECRET: self.secret},
            text=True,
            **system.OUT_OF_REACH,
        )
        threading.Thread(target=self._listen, daemon=True).start()
        return self

    @property
    def headers(self) -> dict[str, str]:
        """What a client must add to its requests."""
        return {guard.HEADER: self.secret} if self.is_own else {}

    def _listen(self) -> None:
        with self._process.stdout as lines:
            for line in lines:
                word, _, url = line.strip().partition(" ")
                if word in (_READY, _CONFIGURED):
                    self.is_own, self._url = word == _READY, url
                    self._answered.set()
        self._answered.set()

    def wait(self, abandoned: Callable[[], object] = lambda: False) -> str | None:
        """The API's address once it is up; None if the caller has ``abandoned`` the wait."""
        deadline = time.monotonic() + PATIENCE
        while not self._answered.wait(0.02) and time.monotonic() < deadline:
            if abandoned():
                return None
        if not self._url:
            self._log.seek(0)
            lines = ["it gave no answer", *self._log.read().splitlines()]
            errors = [line for line in lines if "Error" in line.partition(" ")[0]] or lines
            raise RunError(
                f"the local Prefect server did not start ({errors[-1]}); "
                "set PREFECT_HOME to an empty folder on a local disk, or PREFECT_API_URL to a running server"
            )
        return self._url

    def __exit__(self, *error: object) -> None:
        self._process.stdin.close()
        self._log.close()
        with contextlib.suppress(subprocess.TimeoutExpired):  # one that is building its database ends by itself
            self._process.wait(2)


@Shared
def shared_server() -> Iterator[Server]:
    """One for all runs of this process, since Prefect sends all their events to one."""
    with Server() as server:
        yield server


def _patient(app: Any) -> Any:
    """SQLite refuses at once a transaction that has read and then writes, if another process wrote meanwhile.

    Prefect answers 503 and leaves the client to wait for seconds. Here the request is simply made again.
    """

    async def serve(scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)  # type: ignore[no-any-return]
        request = [await receive()]
        while request[-1].get("more_body"):
            request.append(await receive())
        deadline = time.monotonic() + _BUSY_SECONDS
        while await _is_refused(app, dict(scope), request.copy(), receive, send, last=time.monotonic() > deadline):
            await asyncio.sleep(random.uniform(0.02, 0.2))
        return None

    return serve


async def _is_refused(app: Any, scope: Any, request: list[Any], receive: Any, send: Any, *, last: bool) -> bool:
    refused = False

    async def replay() -> Any:
        return request.pop(0) if request else await receive()

    async def forward(message: Any) -> None:
        nonlocal refused
        refused |= message.get("status") == _BUSY and not last
        if not refused:
            await send(message)

    try:
        await app(scope, replay, forward)
    except Exception:  # the application raises what it has just answered for
        if not refused:
            raise
    return refused


def _end_with(parent: int, migrating: threading.Lock) -> None:
    """A process that the model forked may hold the pipe open, so the parent is watched as well."""
    while not (system.input_has_ended() or system.is_orphan(parent)):
        time.sleep(0.1)
    migrating.acquire(timeout=6)
    os._exit(0)


def _bound(port: int) -> socket.socket:
    try:
        return socket.create_server((guard.HOST, port))
    except OSError:
        return socket.create_server((guard.HOST, 0))


def main(parent: str, port: str) -> None:
    migrating = threading.Lock()
    threading.Thread(target=_end_with, args=(int(parent), migrating), daemon=True).start()
    gc.set_threshold(100_000)  # as in the command itself
    import uvicorn
    from prefect.settings import PREFECT_UI_API_URL, get_current_settings, temporary_settings

    settings = get_current_settings()
    if settings.api.url:  # from a variable, a profile or a settings file
        print(_CONFIGURED, settings.api.url, flush=True)
        os._exit(0)
    listener = _bound(int(port or 0))
    # Sockets inherit this; without it every answer waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    url = f"http://{guard.HOST}:{listener.getsockname()[1]}/api"

    class Announcing(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            # Servers that start together would race on a new database's migration.
            with system.file_lock(settings.home / "talweg.lock"), migrating:
                await super().startup(sockets)
            if self.started:
                print(_READY, url, flush=True)

    with temporary_settings({PREFECT_UI_API_URL: "/api"}):  # under whatever name and port the browser knows it
        app = guard.guarded(_patient(internals.prefect_app(complete=bool(port))), os.environ.pop(_SECRET))
        Announcing(uvicorn.Config(app, log_level="error", lifespan="on", interface="asgi3")).run([listener])


if __name__ == "__main__":
    main(*sys.argv[1:])
