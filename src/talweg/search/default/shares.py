"""How the default divides a round among its kinds of work."""

from __future__ import annotations

from talweg.search.archive import Archive
from talweg.search.optima import Agreement, value_tolerance


class Shares:
    """The calls of this round for the Halton ``sample``, to ``evolve`` and to ``anneal``; the polish has the rest.

    Work that has lately lowered the best value gets more, and so does the ``finder`` of that value
    until other starts have confirmed it. The more polishes end at an optimum of their own, the
    more goes to the global methods.
    """

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._credit = dict.fromkeys(("evolve", "anneal", "polish"), 0.0)
        self.finder = ""
        self.sample = self.evolve = self.anneal = 0
        self.fresh_chains = False  # whether annealing from new starts is worth its calls

    def divide(self, budget: int, *, first: bool) -> None:
        archive, weights = self._archive, self._weights()
        least = 4 if first and archive.problem.objective.has_residuals else 5 * archive.dim
        # Enough to choose from, even if every polish is over after 8 calls a parameter.
        plenty = int(budget * max(0.04, 0.25 / archive.dim))
        sample = max(least, archive.width, 0 if first and archive.width <= 4 else plenty)
        self.sample = min(sample, budget // 3 + 1) if any(weights.values()) else budget
        unit = (budget - self.sample) / (sum(weights.values()) or 1)
        self.evolve, self.anneal = int(unit * weights["evolve"]), int(unit * weights["anneal"])
        self._credit = {kind: credit * 0.5 for kind, credit in self._credit.items()}

    def _weights(self) -> dict[str, float]:
        archive, choices = self._archive, self._archive.problem.choices
        agreement = Agreement(archive)
        counts = [len(basin.origins) for basin in agreement.basins[len(agreement.top) :]]
        ruggedness = counts.count(1) / (sum(counts) + 3)
        unconfirmed = not agreement.value_confirmed
        rugged = ruggedness > 0.7 and unconfirmed
        self.fresh_chains = rugged or (self.finder == "anneal" and unconfirmed)
        outdone = self.finder in ("evolve", "anneal")  # fresh polishes did not find the best value
        weights = {
            "evolve": 4 * (0.2 + ruggedness**2),
            "anneal": 3.0 if rugged else 1.0 if unconfirmed else 0.2,
            "polish": 4 * (1.02 - ruggedness if outdone else 1 - 0.6 * ruggedness**2),
        }
        if archive.space.discrete or choices["anneal"].stage:
            weights["anneal"] = 4
        if self.finder and unconfirmed:
            weights[self.finder] += 5
        combinatorial = any(part.type != "integer" for part in archive.space.discrete)
        idle = {role for role in ("anneal", "polish") if choices[role].skipped}
        if archive.spent < 150 * archive.dim or combinatorial:
            idle.add("evolve")
        return {kind: (kind not in idle) * weight * (1 + 4 * self._credit[kind]) for kind, weight in weights.items()}

    def note(self, kind: str, before: float, *, found: bool = True, promising: bool = True) -> None:
        """Take in how a kind of work did, given the best value ``before`` it.

        ``found``: a gain was its own, not the finishing of another's. ``promising``: more gain may follow.
        """
        if before - self._archive.lowest > 100 * value_tolerance(self._archive):
            self.finder = kind if found else self.finder
            self._credit[kind] = 1.0 if promising else self._credit[kind]
