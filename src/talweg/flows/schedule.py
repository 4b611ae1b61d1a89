"""Serves the flow on a schedule."""

from __future__ import annotations

import contextlib
import datetime
import os
import re
import signal
import zoneinfo
from collections.abc import Callable
from typing import TYPE_CHECKING

import pydantic

from talweg.config import Config
from talweg.errors import InputError, brief, suggest
from talweg.flows.run import default_folder, plain_overrides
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

    try:
        if cron is not None:
            return Cron(cron, timezone=timezone)
        seconds = pydantic.TypeAdapter(Seconds).validate_python(every)
        # The anchor lies just ahead, so that the first run comes at once and not a whole interval later.
        anchor = datetime.datetime.now(zoneinfo.ZoneInfo(timezone)) + datetime.timedelta(seconds=min(seconds, 45))
        return Interval(datetime.timedelta(seconds=seconds), anchor_date=anchor, timezone=timezone)
    except (ValueError, OverflowError):
        if cron is not None:
            due = 'give minute, hour, day, month and weekday, as in "0 6 * * 1" for Mondays at 6'
            raise InputError(f"--cron: found {brief(cron)}; {due}") from None
        raise InputError(f"--every: found {brief(every)}; give a time such as 30m, 1h or 7d") from None


def serve(config: Config, schedule: Schedule, port: int, say: Callable[[str], None], *, strict: bool) -> None:
    """Runs until Ctrl-C or SIGTERM. Each run is a process of its own, so a crash does not end the schedule."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    home = default_folder(config)
    with contextlib.suppress(KeyboardInterrupt), folder.locked(home / ".serve"), Server(port) as server:
        import prefect
        from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
        from prefect.settings import PREFECT_API_URL, temporary_settings
        from prefect.types.entrypoint import EntrypointType

        from talweg.flows.calibration import SERVED_BY, calibration_flow
        from talweg.flows.orchestration import FLOW_NAME, require_answer

        url = str(server.wait())
        os.environ.update({SERVED_BY: str(os.getpid()), "MLFLOW_TRACKING_URI": tracking_uri()})
        with temporary_settings({PREFECT_API_URL: url}):
            require_answer(url)
            name = re.sub(r"[/%&<>]", "_", config.name)
            _free_slot(f"{FLOW_NAME}/{name}")
            overrides = plain_overrides(config)
            parameters = {"config": str(config.path and config.path.absolute()), "overrides": overrides}
            parameters |= {key: overrides.pop(key) for key in ("budget", "workers") if key in overrides}
            deployment = calibration_flow.to_deployment(
                name,
                schedule=schedule,
                parameters=parameters | {"strict": strict, "series": True},
                concurrency_limit=ConcurrencyLimitConfig(
                    limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
                ),
                entrypoint_type=EntrypointType.MODULE_PATH,
            )
            say(f"Serving {FLOW_NAME}/{name} until Ctrl-C. Each run gets a folder in {home}.")
            say(f"Prefect: {url.removesuffix('/api')}")
            prefect.serve(deployment, print_starting_message=False)  # type: ignore[arg-type]


def _free_slot(deployment: str) -> None:
    """A run that was killed with its server keeps its slot, and every later run would be cancelled."""
    import prefect
    from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
    from prefect.exceptions import ObjectNotFound

    with contextlib.suppress(ObjectNotFound), prefect.get_client(sync_client=True) as client:
        if limit := client.read_deployment_by_name(deployment).global_concurrency_limit:
            client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))
