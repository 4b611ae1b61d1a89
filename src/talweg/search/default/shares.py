"""How the default divides a round among its kinds of work."""

from __future__ import annotations

from talweg.search.context import Context
from talweg.search.optima import Agreement
from talweg.search.rules import RULES
from talweg.search.scales import value_tolerance


class Shares:
    """The calls of this round for the Halton ``sample``, to ``evolve`` and to ``anneal``; the polish has the rest.

    Work that has lately lowered the best value gets more, and so does the ``finder`` of that value
    until other starts have confirmed it. The more polishes end at an optimum of their own, the
    more goes to the global methods.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._credit = dict.fromkeys(("evolve", "anneal", "polish"), 0.0)
        self.finder = ""
        self.sample = self.evolve = self.anneal = 0
        self.fresh_chains = False  # whether annealing from new starts is worth its calls

    def divide(self, budget: int, *, first: bool) -> None:
        context, weights = self._context, self._weights()
        few = first and context.problem.has_residuals
        least = RULES.first_sample_of_residuals if few else RULES.first_sample * context.dim
        plenty = int(budget * max(RULES.sample_share, RULES.sample_share_by_parameter / context.dim))
        sample = max(least, context.width, 0 if first and context.width <= 4 else plenty)
        self.sample = min(sample, budget // 3 + 1) if any(weights.values()) else budget
        unit = (budget - self.sample) / (sum(weights.values()) or 1)
        self.evolve, self.anneal = int(unit * weights["evolve"]), int(unit * weights["anneal"])
        self._credit = {kind: credit * 0.5 for kind, credit in self._credit.items()}

    def _weights(self) -> dict[str, float]:
        context, choices = self._context, self._context.problem.choices
        agreement = Agreement(context)
        counts = [len(basin.origins) for basin in agreement.basins[len(agreement.top) :]]
        ruggedness = counts.count(1) / (sum(counts) + 3)
        unconfirmed = not agreement.value_confirmed
        rugged = ruggedness > RULES.rugged and unconfirmed
        self.fresh_chains = rugged or (self.finder == "anneal" and unconfirmed)
        outdone = self.finder in ("evolve", "anneal")  # fresh polishes did not find the best value
        weights = {
            "evolve": RULES.evolve_weight * (RULES.evolve_floor + ruggedness**2),
            "anneal": RULES.anneal_weights[0 if rugged else 1 if unconfirmed else 2],
            "polish": RULES.polish_weight * (1.02 - ruggedness if outdone else 1 - 0.6 * ruggedness**2),
        }
        if context.space.discrete or choices["anneal"].stage:
            weights["anneal"] = RULES.chosen_anneal_weight
        if self.finder and unconfirmed:
            weights[self.finder] += RULES.finder_weight
        combinatorial = any(part.type != "integer" for part in context.space.discrete)
        idle = {role for role in ("anneal", "polish") if choices[role].skipped}
        if context.spent < RULES.evolve_after * context.dim or combinatorial:
            idle.add("evolve")
        return {
            kind: (kind not in idle) * weight * (1 + RULES.gain_weight * self._credit[kind])
            for kind, weight in weights.items()
        }

    def note(self, kind: str, before: float, *, found: bool = True, promising: bool = True) -> None:
        """Take in how a kind of work did, given the best value ``before`` it.

        ``found``: a gain was its own, not the finishing of another's. ``promising``: more gain may follow.
        """
        if before - self._context.lowest > 100 * value_tolerance(self._context):
            self.finder = kind if found else self.finder
            self._credit[kind] = 1.0 if promising else self._credit[kind]
