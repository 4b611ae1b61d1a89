"""The first calls of a run: does the model answer at all, and twice the same?"""

from __future__ import annotations

import math

import numpy as np

from talweg.arrays import Array
from talweg.calls.history import failure_groups
from talweg.calls.lanes import Job, Lane
from talweg.calls.ledger import Ledger
from talweg.errors import InputError, RunError
from talweg.search.archive import EACH_POINT, Archive
from talweg.stages.base import Search
from talweg.stages.scan.samples import Random

# A valid region of 1% of the space escapes this many random points once in a hundred runs.
MAX_FAILURES = 460
MAX_DRAWS = 200_000


def try_out(archive: Archive, points: int = 4) -> None:
    """Call the user's starts and a few random points, and repeat up to two of them."""
    problem, ledger = archive.problem, archive.ledger
    allowed = archive.left - (problem.demand("scan") if problem.demand("scan") <= archive.left else 0)
    limit = len(ledger.order) + allowed
    if not archive.dim:
        archive.run("trial", [Lane([_given(archive.space.middle[None], EACH_POINT)], archive.left)])
        return
    jobs = [_given(problem.starts, EACH_POINT)]
    if problem.previous is not None:
        jobs.append(_given(problem.previous[None], None))
    if not (problem.choices["scan"].skipped and len(problem.starts)):
        jobs.append(archive.job(Random(points), points))
    archive.spend("trial", jobs, min(1, allowed), 1)  # alone, so that a wrong kind of answer costs one call
    archive.spend("trial", jobs, limit - len(ledger.order), len(jobs))

    if allowed:
        _find_a_value(archive)
    _test_for_noise(archive, limit - len(ledger.order))


def _find_a_value(archive: Archive) -> None:
    """Draw points until one works. Where few are feasible, draw more at once: only those are paid for."""
    ledger, region, drawn, step = archive.ledger, archive.space.region, 0, max(archive.width, 8)
    if region and not ledger.order:  # whole numbers can leave too few points to meet one by chance
        archive.run("trial", [Lane([_given(region.witness, EACH_POINT)], archive.left)])
    while archive.lowest == math.inf and archive.left and len(ledger.order) < MAX_FAILURES and drawn < MAX_DRAWS:
        count = min(step + drawn // (1 + len(ledger.order)), 4096)
        archive.run("trial", [Lane([archive.job(Random(count), count)], min(archive.left, step))])
        drawn += count
    require_a_value(archive)


def _test_for_noise(archive: Archive, allowed: int) -> None:
    ledger = archive.ledger
    twice = archive.pool[: min(2, archive.budget // 20, max(0, allowed))]
    if before := _repeated(ledger):  # by an earlier search in this journal, so its answers are free
        twice = np.array(before)
    if twice.size:
        job = _given(ledger.rows(twice), None)
        job.repeat = 1
        archive.run("trial", [Lane([job], 2)])
        archive.repeated, first = True, ledger.values(twice)
        gaps = np.abs(job.answer - first)
        archive.noise = float(gaps[(gaps > 1e-12 * np.abs(first)) & (gaps < math.inf)].max(initial=0))


def _repeated(ledger: Ledger) -> list[int]:
    """The entries whose repeat is settled."""
    size, index = 8 * ledger.width, ledger.index
    repeats = [key for key, entry in index.items() if isinstance(key, bytes) and key[size:] and ledger.settled[entry]]
    return [index[key[:size]] for key in repeats if key[:size] in index]


def _given(rows: Array, origin: str | None) -> Job:
    def search() -> Search:
        return (yield rows)

    return Job(search(), origin=origin, in_rows=True)


def require_a_value(archive: Archive) -> None:
    """Raise, with the reasons, unless some call has succeeded."""
    ledger = archive.ledger
    if archive.lowest < math.inf:
        return
    groups = failure_groups(ledger, ledger.entries(), archive.problem.parameters)
    if not groups:
        raise InputError(
            "no feasible point was found among those drawn; give a feasible x0, or loosen the constraints",
            ("feasible" if archive.problem.settings.feasible else "constraints",),
        )
    reasons = "; ".join(f"{group.count:,} times: {group.message}" for group in groups[:3])
    where = groups[0].traceback.strip().splitlines()
    place = [line.strip() for line in where if line.startswith("  File")][-1:] or where[-3:]
    raise RunError(
        "\n".join(
            [
                f"no point could be evaluated: all {len(ledger.order):,} calls failed ({reasons})",
                f"  first at {groups[0].params}",
                *(f"  {line}" for line in place),
                "Mend the model, narrow the bounds, or give a start at which it works.",
            ]
        )
    )
