"""What talking to either server has in common."""

from __future__ import annotations

import os
import urllib.request

from talweg.disclosure import masked

_LOOPBACK = ("127.0.0.1", "localhost")
_LONGEST_CAUSE = 1500  # characters; the remedy is often the last sentence


def bypass_proxy() -> None:
    """A proxy cannot reach a server on this machine. Every other address still goes through it."""
    proxies = urllib.request.getproxies()
    exempt = [host for host in map(str.strip, proxies.pop("no", "").split(",")) if host]
    if proxies and "*" not in exempt:
        for scheme, address in proxies.items():  # the system's own settings count only while no variable is set
            os.environ.setdefault(f"{scheme}_proxy", address)
        os.environ["no_proxy"] = os.environ["NO_PROXY"] = ",".join(dict.fromkeys([*exempt, *_LOOPBACK]))


def cause(error: BaseException) -> str:
    """An error on one line, whole."""
    text = masked(" ".join(str(error).split()))[:_LONGEST_CAUSE].rstrip(".")
    return f"{type(error).__name__}: {text}" if text else type(error).__name__
