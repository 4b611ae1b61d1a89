"""The worked example of docs/life_cycle.md, as the page has it."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_from_the_survey_to_the_table(tmp_path, monkeypatch, typeset):
    """The parameters' figures are estimagic's; the other errors are the deviations in benchmarks/life_cycle.py."""
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs/life_cycle.md").read_text("utf-8"), re.DOTALL)[0]
    assert len(code.splitlines()) <= 25
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.delitem(sys.modules, "configs", raising=False)
    (tmp_path / "example.py").write_text(code, encoding="utf-8")
    names = runpy.run_path("example.py")
    baseline, *others = names["columns"].values()

    assert baseline.params == {"beta": pytest.approx(0.9606, abs=0.001), "rho": pytest.approx(2.99, abs=0.08)}
    assert baseline.standard_errors == pytest.approx({"beta": 0.0040, "rho": 0.34}, rel=0.15)
    mpc, effect = baseline.moments[-2], names["effect"].iloc[0]
    assert (mpc.name, mpc.model) == ("mpc", pytest.approx(0.368, abs=0.002))
    assert effect.low < 0.1573 < effect.high
    assert (mpc.model_se, effect.se) == pytest.approx((0.0048, 0.0037), rel=0.25)
    assert re.search(r"mpc† +0\.36", str(baseline))

    assert [result.verdict for result in (baseline, *others)] == ["agree"] * 4
    assert {result.inference.simulation for result in (baseline, *others)} == {"redrawn"}
    assert max(result.nfev for result in others) <= 80  # 20 of them redraw the simulated people
    # Its objective has two dips as deep as each other, at (0.9577, 3.22) and (0.9564, 3.32).
    assert others[1].params == {"beta": pytest.approx(0.957, abs=0.001), "rho": pytest.approx(3.27, abs=0.1)}
    assert others[1].fun == pytest.approx(8.008, abs=0.02)
    text, log = typeset(r"\noindent\input{robustness}")
    assert all(word in text for word in ("β", "ρ", "Diagonal", "Without", "Wider", "Nottargeted"))
    assert "Overfull" not in log
