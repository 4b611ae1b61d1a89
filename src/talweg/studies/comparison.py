"""Methods against one another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from talweg.config import Config
from talweg.errors import InputError, brief, suggest
from talweg.settings import DEFAULT
from talweg.stages.table import METHODS, method_name
from talweg.studies.findings import Conclusion
from talweg.studies.ruling import BETTER, rule
from talweg.studies.scores import Criterion, Score
from talweg.studies.study import Contender, Study

AS_WRITTEN = "config"
USUAL = (DEFAULT, "halton", "pso", "de", "cmaes")
ROLES = {name: role for role, methods in METHODS.items() for name in methods}


def role_of(name: str, others: Sequence[str] = ()) -> str:
    if name not in ROLES:
        raise InputError(f"unknown method {brief(name)}; {suggest(name, [*others, *ROLES])}")
    return ROLES[name]


def table_for(config: Config, role: str, name: str) -> dict[str, Any]:
    """The config's table if it names this method; else the method's defaults, with the config's ``starts``."""
    choice, given = config.problem.choices[role], getattr(config.problem.settings, role)
    if choice.stage and method_name(choice.stage) == name:
        return {"method": name, **given} if isinstance(given, Mapping) else {"method": given}
    return {"method": name, "starts": choice.starts} if choice.starts else {"method": name}


def _stages(config: Config, method: str, *, alone: bool) -> dict[str, Any]:
    """What ``pso`` or ``sobol+lbfgsb`` replaces."""
    if method in (DEFAULT, AS_WRITTEN):
        return {} if method == AS_WRITTEN else {**dict.fromkeys(METHODS, DEFAULT), "rounds": None}
    names = method.split("+")
    roles = [role_of(name, (DEFAULT, AS_WRITTEN)) for name in names]
    if len(set(roles)) < len(roles):
        raise InputError(f"{brief(method)} names one stage twice; join one scan, one annealing and one polish at most")
    stages = {role: table_for(config, role, name) for role, name in zip(roles, names, strict=True)}
    return dict.fromkeys(METHODS) | stages if alone else stages


def contenders(configs: Sequence[Config], methods: Sequence[str], *, alone: bool = False) -> list[Contender]:
    """Each method on each config. Without methods, several configs compete as they are written."""
    first = configs[0]
    for config in configs[1:]:
        if config.problem.model_hash != first.problem.model_hash:
            raise InputError(
                f"{config.path} and {first.path} differ in model, data or bounds; compare configs of one problem"
            )
    if not methods:
        chosen = any(choice.stage or choice.skipped for choice in first.problem.choices.values())
        methods = [AS_WRITTEN] if configs[1:] else [AS_WRITTEN] * chosen + list(USUAL)
    paths = [config.path or Path(config.name) for config in configs]
    names = [path.stem if len({path.stem for path in paths}) == len(paths) else str(path) for path in paths]
    found = {}
    for config, name in zip(configs, names, strict=True):
        for method in methods:
            label = method if not configs[1:] else name if method == AS_WRITTEN else f"{name} {method}"
            found[label] = Contender(label, config, _stages(config, method, alone=alone))
    return list(found.values())


def compare(study: Study, field: Sequence[Contender], seeds: int, criterion: Criterion) -> Conclusion:
    """The scores come best first: by success rate, then by calls, then by median value."""
    study.run(field, study.seeds(seeds))
    goal = criterion.goal(study)

    def merit(score: Score) -> tuple[float, float]:
        return -score.successes, score.calls_per_success if score.successes else study.sign * score.median_value

    scores = sorted((goal.score(study.of(each)) for each in field), key=merit)
    ruling = rule(goal, scores, {each.label: study.of(each) for each in field})
    details = {"outcome": ruling.outcome, "winner": scores[0].method if ruling.outcome == BETTER else None}
    return Conclusion("compare", study, goal, scores, ruling.conclusion, details | {"reason": ruling.reason})
