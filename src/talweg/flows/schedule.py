"""Serves the flow on a schedule."""

from __future__ import annotations

import asyncio
import contextlib
import datetime
import os
import re
import signal
import zoneinfo
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pydantic

from talweg.config import Config
from talweg.disclosure import masked
from talweg.errors import InputError, brief, suggest
from talweg.flows import guard
from talweg.flows.server import Server
from talweg.flows.store import tracking_uri
from talweg.results import folder
from talweg.settings import Seconds

if TYPE_CHECKING:
    from prefect.schedules import Schedule


def schedule_of(cron: str | None, every: str | None, timezone: str) -> Schedule:
    if (cron is None) == (every is None):
        raise InputError('give one schedule: either --cron "0 6 * * 1" or --every 1h')
    try:
        zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        advice = suggest(timezone, sorted(zoneinfo.available_timezones()))
        advice = advice if advice.endswith("?") else "name one such as Europe/Paris"
        raise InputError(f"--timezone: unknown zone {brief(timezone)}; {advice}") from None
    from prefect.schedules import Cron, Interval

    if cron is not None:
        try:
            return Cron(cron, timezone=timezone)
        except (ValueError, OverflowError):
            due = 'give minute, hour, day, month and weekday, as in "0 6 * * 1" for Mondays at 6'
            raise InputError(f"--cron: found {brief(cron)}; {due}") from None
    try:
        seconds = pydantic.TypeAdapter(Seconds).validate_python(every)
        anchor = datetime.datetime.now(zoneinfo.ZoneInfo(timezone))
        return Interval(datetime.timedelta(seconds=seconds), anchor_date=anchor, timezone=timezone)
    except (ValueError, OverflowError):
        raise InputError(f"--every: found {brief(every)}; give a time such as 30m, 1h or 7d") from None


def serve(config: Config, schedule: Schedule, port: int, say: Callable[[str], None], *, strict: bool) -> None:
    """Runs until Ctrl-C or SIGTERM. Each run is a process of its own, so a crash does not end the schedule."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # On Ctrl-C, Prefect's runner would leave a run under way Running for ever. On SIGTERM it cancels it.
    signal.signal(signal.SIGINT, lambda *_: signal.raise_signal(signal.SIGTERM))
    home = config.folder
    with contextlib.suppress(KeyboardInterrupt), folder.locked(home / ".serve"), Server(port) as server:
        import prefect
        from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
        from prefect.runner import Runner
        from prefect.settings import temporary_settings
        from prefect.types.entrypoint import EntrypointType

        from talweg.flows import served
        from talweg.flows.orchestration import FLOW_NAME, reaching, require_answer

        url = str(server.wait())
        os.environ["MLFLOW_TRACKING_URI"] = tracking_uri()
        served.order(config, strict=strict)
        with temporary_settings(reaching(url, server.headers)):
            require_answer(url)
            name = re.sub(r"[/%&<>]", "_", config.name)
            _free_slot(f"{FLOW_NAME}/{name}")
            one = ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW)
            deployment: Any = served.served_flow.to_deployment(
                name, schedule=schedule, concurrency_limit=one, entrypoint_type=EntrypointType.MODULE_PATH
            )
            runner = Runner(pause_on_shutdown=True)
            number: Any = runner.add_deployment(deployment)
            if schedule.interval:  # its anchor has passed, so the scheduler's first run is a whole interval away
                with prefect.get_client(sync_client=True) as client:
                    client.create_flow_run_from_deployment(number)
            site = url.removesuffix("/api")
            say(f"Serving {FLOW_NAME}/{name} until Ctrl-C. Each run gets a folder in {home}.")
            say(f"Prefect: {guard.entrance(site, server.secret) if server.is_own else masked(site)}")
            asyncio.run(runner.start())


def _free_slot(deployment: str) -> None:
    """A run that was killed with its server keeps its slot, and every later run would be cancelled."""
    import prefect
    from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
    from prefect.exceptions import ObjectNotFound

    with contextlib.suppress(ObjectNotFound), prefect.get_client(sync_client=True) as client:
        if limit := client.read_deployment_by_name(deployment).global_concurrency_limit:
            client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))
