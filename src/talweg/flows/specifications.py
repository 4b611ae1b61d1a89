"""Where each of a config's specifications runs, and whose answers it reuses."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from talweg import files
from talweg.calls import journal
from talweg.config import Config
from talweg.objectives.identity import digest

BASELINE = "Baseline"


def placed(config: Config, home: Path) -> Iterator[tuple[str, Config]]:
    """Each specification in turn, once the one before it has run. ``home`` is the baseline's folder.

    One that is new reuses all the others of its model. One that resumes has its copies of the later ones' answers,
    and leaves them out, since more of them would make its replay stray.
    """
    outs = _folders(list(config.specifications), home / files.SPECIFICATIONS)
    models = {outs[name]: other.problem.model_id for name, other in config.specifications.items()}
    models = {home: config.problem.model_id} | models
    for place, (name, specification) in enumerate(config.specifications.items(), 1):
        out, settings = outs[name], specification.problem.settings
        is_new = not (settings.fresh or _has_run(out))
        others = [other for other in list(models)[: None if is_new else place] if models[other] == models[out]]
        specification.amend(out=out, reuse=[*filter(_has_run, others), *settings.reuse])
        yield name, specification


def _has_run(out: Path) -> bool:
    return (out / journal.NAME).exists()


def _folders(names: list[str], within: Path) -> dict[str, Path]:
    """Names that a file system would take for one get a mark each."""
    plain = {name: files.folder_name(name) for name in names}
    folded = [folder.casefold() for folder in plain.values()]
    return {
        name: within / (folder if folded.count(folder.casefold()) == 1 else f"{folder}-{digest(name)[:6]}")
        for name, folder in plain.items()
    }
