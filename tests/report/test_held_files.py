"""On Windows, a file that a spreadsheet or a viewer has open can be neither replaced nor removed."""

import contextlib
import os
from pathlib import Path

import pandas as pd
import pytest

import talweg
from talweg.cli.app import main


@contextlib.contextmanager
def held_open(path):
    if os.name == "nt":
        with path.open("rb"):
            yield
        return

    def refusing(act):
        def refuse(*paths, **options):
            if path in paths:
                error = PermissionError(13, "The process cannot access the file", str(path))
                error.winerror = 32
                raise error
            return act(*paths, **options)

        return refuse

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("talweg.files._PAUSES", ())
        for name in ("replace", "unlink"):
            patch.setattr(Path, name, refusing(getattr(Path, name)))
        yield


def run(out, budget):
    return talweg.minimize(lambda x: (x[0] - 0.3) ** 2, [(0, 1)], budget=budget, out=out)


@pytest.mark.parametrize("name", ["exhibits/estimates.csv", "history.parquet", "report.html"])
def test_a_file_that_is_open_elsewhere_costs_only_itself(tmp_path, name):
    run(tmp_path, 3)
    before = {path: path.read_bytes() for path in tmp_path.glob("**/[a-z]*.*")}
    with held_open(tmp_path / name), pytest.warns(UserWarning, match="is open in another program") as caught:
        result = run(tmp_path, 12)
    (message,) = [str(warning.message) for warning in caught]
    assert Path(name).name in message
    assert "disk" not in message
    for other in ("result.json", "report.html", "history.parquet", "exhibits/estimates.csv", "exhibits/estimates.md"):
        assert ((tmp_path / other).read_bytes() == before[tmp_path / other]) == (other == name)
    loaded = talweg.load(tmp_path)
    assert (loaded.to_dict(), len(loaded.history)) == (result.to_dict(), result.nfev)
    with pytest.raises(SystemExit, match="0"):
        main(["report", str(tmp_path)])
    assert (tmp_path / name).read_bytes() != before[tmp_path / name]
    assert len(pd.read_parquet(tmp_path / "history.parquet")) == result.nfev
