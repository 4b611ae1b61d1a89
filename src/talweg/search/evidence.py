"""What searches and probes have shown. The verdict is a function of this and of the calls, and both are stored."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from talweg.arrays import Array
from talweg.calls.journal import packed, unpacked
from talweg.calls.lanes import Track
from talweg.calls.ledger import Ledger
from talweg.calls.store import Records
from talweg.local.constants import DEVIATIONS
from talweg.space.space import Space

TRACK = "search "  # begins the name of each search's record
_PATH_STEP = 1e-4  # shorter moves are differences, and are left out of a stored path
_PATH_POINTS = 60  # the most that are stored
_FACTS = ("origin", "drawn", "done", "converged", "joined", "blur")


class Surroundings(NamedTuple):
    """What calls on either side of a point showed."""

    gain: float  # by how much the best of them beat the point
    slope: float  # the steepest feasible one, per side of the cube
    texture: str  # smooth, kinked, stepped, or bordering on failures
    roughness: float  # by how much the values of searches that end here may differ, for want of smoothness
    idle: bool  # some direction showed no change at all


class Leads(NamedTuple):
    """Another model's optima, the best first, and the residuals' slopes along a row there: NaN where unknown."""

    rows: Array
    slopes: Array | None


@dataclass
class Examination:
    """The probes' findings. They hold for as long as the best value stays what it was ``at`` the time."""

    at: float = math.inf
    surroundings: Surroundings | None = None
    kicked: bool = False
    jitter: float = 0.0  # by how much a second call at the best point differed
    radius: float = 0.0  # within which ends are one point, if nearer ones than usual have proved to differ
    spanned: float = 0.0  # ends this far from the best point have proved to be no other point
    nearby: bool = False  # starts have been tried about it, on its own scale
    singular: bool = False  # the measured slopes, or the curvature, vanish along some direction
    errors: list[float] = field(default_factory=list)  # the measured standard errors, along the cube
    flat: dict[str, float] = field(default_factory=dict)  # how each parameter changes where the best value holds


class Evidence:
    def __init__(self, space: Space, ledger: Ledger) -> None:
        self._space, self.ledger = space, ledger
        self.ends: list[Track] = []  # the searches whose end points count as optima, once they are done
        self.repeated = False  # whether the test for noise was made
        self.noise = 0.0  # by how much a repeated call differed
        self.jitters = False  # whether it differed by too little for noise, as under a solver's tolerance
        self.averaged: dict[str, Any] = {}  # under noise, what the regression about the estimate showed
        self.examination = Examination()
        self.estimate: dict[str, Any] = {}  # what the differences for the standard errors showed
        self._counted: set[Track] = set()
        self._changed: dict[str, Track] = {}

    @property
    def roughness(self) -> float:
        around = self.examination.surroundings
        return max(around.roughness if around else 0.0, DEVIATIONS * self.examination.jitter)

    @property
    def stepped(self) -> bool:
        around = self.examination.surroundings
        return around is not None and around.texture == "stepped"

    def count(self, tracks: Sequence[Track]) -> None:
        """Let the end points of these searches count as optima."""
        self.ends += [track for track in tracks if track not in self._counted]
        self._counted.update(tracks)
        self._changed |= {track.name: track for track in tracks}

    def note(self, tracks: Sequence[Track], stage: str) -> None:
        """Take in that these searches have moved. Every polish counts."""
        named = [track for track in tracks if track.name]
        self._changed |= {track.name: track for track in named}
        self.count(named if stage == "polish" else [])

    def changes(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The records of the searches that have moved since the last look, and those of the findings."""
        changed, self._changed = self._changed, {}
        return self._records(changed.values())

    def records(self) -> Records:
        return dict(self._records(self.ends))

    def _records(self, tracks: Iterable[Track]) -> Iterator[tuple[str, dict[str, Any]]]:
        for track in tracks:
            if track.best:
                yield self.record(track, counts=track in self._counted)
        if self.examination.at < math.inf:
            yield "examination", packed(asdict(self.examination))
        if self.averaged:
            yield "averaged", packed(self.averaged)
        if self.estimate:
            yield "estimate", packed(self.estimate)

    def record(self, track: Track, *, counts: bool) -> tuple[str, dict[str, Any]]:
        path = [track.start or track.best, *(track.path if counts else ())]
        points, kept = self._space.to_cube(self.ledger.rows(path)), [0]
        for place in range(1, len(path)):
            if np.abs(points[place] - points[kept[-1]]).max() > _PATH_STEP:
                kept.append(place)
        path = [path[place] for place in kept[:: 1 + len(kept) // _PATH_POINTS]]
        facts = {key: getattr(track, key) for key in _FACTS} | {"counts": counts}
        return TRACK + track.name, packed(facts | {"rows": self.ledger.rows([*path, track.best])})

    def tracks_in(self, records: Records) -> Iterator[tuple[Track, bool]]:
        """Each stored search, and whether it counts. A point that the ledger lacks is ``NO_CALL``."""
        for name, record in records.items():
            if name.startswith(TRACK):
                start, *path, best = map(self.ledger.find, unpacked(record["rows"]))
                facts = {key: record[key] for key in _FACTS if key in record}
                yield Track(name=name.removeprefix(TRACK), start=start, path=path, best=best, **facts), record["counts"]

    def restore_findings(self, records: Records) -> None:
        if found := unpacked(records.get("examination")):
            around = found["surroundings"] and Surroundings(*found["surroundings"])
            self.examination = Examination(**found | {"surroundings": around})
        self.estimate = unpacked(records.get("estimate", {}))
