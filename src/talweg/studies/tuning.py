"""The search for a method's settings, and the test of its winner."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Sequence
from typing import Any

import numpy as np
import tomlkit

from talweg.errors import InputError, listing
from talweg.stages.table import METHODS, method_name
from talweg.studies.comparison import role_of, table_for
from talweg.studies.findings import Conclusion
from talweg.studies.ranges import USUAL, parse_range
from talweg.studies.scores import LEVEL, Criterion
from talweg.studies.study import Contender, Study

FIRST_SEEDS = 2
MAX_CANDIDATES = 1000


class Tuning:
    """Successive halving among sampled settings; then the winner meets the default on seeds that neither has seen.

    Without a ``method`` it tunes the first one that the config names.
    """

    def __init__(self, study: Study, method: str | None, settings: Sequence[str], *, alone: bool = False) -> None:
        self._study, self._skipped = study, dict.fromkeys(METHODS) if alone else {}
        choices = study.config.problem.choices
        named = {method_name(choice.stage): role for role, choice in choices.items() if choice.stage}
        self._method = method = method or next((name for name in named if settings or name in USUAL), "")
        if not method:
            raise InputError(f"there is no method to tune; name one with --method: {listing(USUAL)}")
        self._role = named.get(method) or role_of(method)
        self._table = table_for(study.config, self._role, method)
        usual = USUAL.get("apso" if self._table.get("preset") == "apso" else method, ())
        self._ranges = [parse_range(text) for text in settings or usual]
        if not self._ranges:
            raise InputError(f"{method} has no usual settings to tune; name some, as in --setting starts=2:16")
        for tuned in self._ranges:
            self._table.pop(tuned.name, None)
        self.default = self._contender("default", {})

    def _contender(self, label: str, settings: dict[str, Any]) -> Contender:
        return Contender(label, self._study.config, self._skipped | {self._role: self._table | settings})

    def candidates(self, count: int) -> list[Contender]:
        """Up to ``count`` different settings, evenly spread. Those that the method warns of come last."""
        from scipy.stats import qmc

        if not 1 <= count <= MAX_CANDIDATES:
            raise InputError(f"candidates: found {count}; give a count from 1 to {MAX_CANDIDATES:,}")
        found: dict[str, tuple[int, Contender]] = {}
        refusal = None
        for shares in qmc.Halton(len(self._ranges), seed=self._study.first_seed).random(4 * count):
            settings = {each.name: each.at(share) for each, share in zip(self._ranges, shares.tolist(), strict=True)}
            contender = self._contender(", ".join(f"{name}={value}" for name, value in settings.items()), settings)
            try:
                found[contender.label] = len(contender.problem(budget=self._study.budget).warnings), contender
            except InputError as error:
                refusal = error
        if refusal and not found:
            raise refusal
        return [contender for _, contender in sorted(found.values(), key=lambda pair: pair[0])[:count]]

    def run(self, count: int, seeds: int, criterion: Criterion) -> Conclusion:
        study, field = self._study, self.candidates(count)
        tried, used = len(field), 0
        sizes = [math.ceil(tried / 2**halvings) for halvings in range((tried - 1).bit_length())]
        fresh = study.seeds(seeds, after=FIRST_SEEDS * len(sizes))
        runs = FIRST_SEEDS * sum(sizes) + 2 * seeds
        study.notify(f"Tuning {self._method}: {runs} runs of at most {study.budget:,} calls each")
        for size in sizes:
            study.notify(f"Racing {size} candidates")
            study.run(field, study.seeds(FIRST_SEEDS, after=used))
            used += FIRST_SEEDS
            ranks = criterion.goal(study).ranks([run for each in field for run in study.of(each)])
            order = np.argsort(ranks.reshape(size, used).mean(axis=1), kind="stable")
            field = [field[i] for i in order[: math.ceil(size / 2)]]
        study.notify(f"Confirming {field[0].label} against the default")
        winner = Contender("tuned", study.config, field[0].stages)
        study.run([winner, self.default], fresh)
        return self._findings(winner, criterion, tried)

    def _findings(self, winner: Contender, criterion: Criterion, tried: int) -> Conclusion:
        goal, tuned, default = criterion.goal(self._study), self._study.of(winner), self._study.of(self.default)
        ahead, p_value = goal.rank_test(tuned, default)
        outcome = "within_noise" if p_value >= LEVEL else "better" if ahead else "worse"
        test = f"on {len(tuned)} fresh seeds (Mann-Whitney test, p = {p_value:.2g})"
        conclusion = {
            "better": f"The best of {tried} candidates beats the default {test}.",
            "worse": f"The best of {tried} candidates is worse than the default {test}. Keep the default.",
            "within_noise": f"The difference from the default is within noise {test}. Keep it, or try more seeds.",
        }[outcome]
        details = {"outcome": outcome, "p_value": p_value, "toml": self._toml(winner)}
        return Conclusion("tune", self._study, goal, [goal.score(tuned), goal.score(default)], conclusion, details)

    def _toml(self, winner: Contender) -> str:
        """Classes and functions go by the text that the config has for them."""
        written = tomllib.loads(self._study.config.text).get(self._role)
        written = written if isinstance(written, dict) else {"method": written}
        table = {name: written[name] if callable(value) else value for name, value in winner.stages[self._role].items()}
        return tomlkit.dumps(dict.fromkeys(self._skipped, "none") | {self._role: table}).strip()
