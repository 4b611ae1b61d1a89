"""Who gets into talweg's servers, and what leaves the machine."""

import asyncio
import os
import subprocess
import sys

import httpx
import pytest
from flow_kit import assert_guarded
from starlette.responses import PlainTextResponse

from talweg.flows import guard

SECRET, SITE = guard.new_secret(), "http://127.0.0.1:4200"
COOKIE = {"Cookie": f"talweg-4200={SECRET}"}


def get(url, headers):
    async def ask():
        transport = httpx.ASGITransport(guard.guarded(PlainTextResponse("in"), SECRET))
        return await httpx.AsyncClient(transport=transport).get(url, headers=headers)

    return asyncio.run(ask())


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 401),
        ({"Cookie": "talweg-4200="}, 401),
        ({guard.HEADER: "é".encode()}, 401),
        (COOKIE, 200),
        (COOKIE | {"Origin": SITE, "Sec-Fetch-Site": "same-origin"}, 200),
        (COOKIE | {"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),  # through a tunnel
        (COOKIE | {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "document"}, 200),  # MLflow's link to Prefect
        (COOKIE | {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"}, 403),
        (COOKIE | {"Origin": "http://127.0.0.1:4201"}, 403),
        (COOKIE | {"Origin": "null"}, 403),
        (COOKIE | {"Host": "localhost.other.test", "Origin": "http://localhost.other.test"}, 403),
    ],
)
def test_only_its_own_user_on_its_own_pages_gets_in(headers, status):
    assert get(SITE, headers).status_code == status


def test_the_link_leaves_a_cookie_that_scripts_cannot_read():
    welcome = get(guard.entrance(SITE, SECRET), {})
    assert (welcome.headers["location"], welcome.cookies["talweg-4200"]) == ("/", SECRET)
    assert "HttpOnly" in welcome.headers["set-cookie"]
    assert get(guard.entrance(SITE, "wrong"), {}).status_code == 401


@pytest.mark.slow
def test_the_server_of_a_run_is_guarded_and_so_are_its_websockets(prefect_url):
    from prefect.settings import get_current_settings
    from websockets.exceptions import InvalidStatus
    from websockets.sync.client import connect

    known = get_current_settings().client.custom_headers
    assert_guarded(f"{prefect_url}/admin/version", known[guard.HEADER])
    events = prefect_url.replace("http", "ws") + "/events/in"
    with connect(events, additional_headers=known, proxy=None) as socket:
        assert socket.ping().wait(60)
    for options in ({}, {"additional_headers": known, "origin": "http://other.test"}):
        with pytest.raises(InvalidStatus, match="403"), connect(events, proxy=None, **options):
            pass


@pytest.mark.slow
def test_importing_talweg_switches_off_the_usage_reports_of_both():
    code = """
import talweg
from prefect._internal.analytics import is_telemetry_enabled
from prefect.settings import get_current_settings
from mlflow.telemetry.utils import is_telemetry_disabled
print(is_telemetry_enabled(), get_current_settings().server.analytics_enabled, not is_telemetry_disabled())
"""
    env = {name: os.environ[name] for name in ("PATH", "PYTHONPATH", "PREFECT_HOME") if name in os.environ}
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True).split() == ["False"] * 3
