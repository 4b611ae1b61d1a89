"""Whoever follows a tracked run."""

from __future__ import annotations

import contextlib
import logging

from talweg.reporting.markup import printable
from talweg.runs.progress import in_notebook, notebook_display
from talweg.runs.session import Session


class Observer:
    """This one logs its notes."""

    def note(self, text: str) -> None:
        logging.getLogger("talweg").info(text)

    def warn(self, text: str) -> None:
        logging.getLogger("talweg").warning(text)

    def watching(self, session: Session) -> contextlib.AbstractContextManager[object]:
        return in_notebook(session)


class _Notebook(Observer):
    def note(self, text: str) -> None:
        print(printable(text), flush=True)


def default_observer() -> Observer:
    return _Notebook() if notebook_display() else Observer()
