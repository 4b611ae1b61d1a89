"""Dynare's starter and example in the real Dynare, against closed forms."""

import contextlib
import subprocess

import numpy as np
import pytest
from flow_kit import CONFIGS
from starter_kit import needs, program_of

from talweg.api import solve
from talweg.cli.init import init
from talweg.config import load_config
from talweg.objectives.answers import ModelFailed

pytestmark = [pytest.mark.slow, needs("octave-cli", "dynare-preprocessor")]


@contextlib.contextmanager
def dynare(folder, model, moments):
    """A function from values by name to the moments. All its calls go to one process."""
    init(folder, language="dynare")
    (folder / "model.mod").write_bytes(model.encode("latin-1"))
    (folder / "moments.m").write_text(f"function m = moments(oo_, M_)\n{moments}\nend")
    config = folder / "talweg.toml"
    config.write_text(config.read_text().partition("[parameters]")[0])
    with program_of(folder, parameters={"a": (0, 9)}) as program:
        yield lambda a=1.0, **values: program.with_fixed(values)(np.array([a]))


def test_the_dynare_starter_gives_the_closed_form(tmp_path):
    init(folder := tmp_path / "it's here", language="dynare")
    rho, kappa, shock, beta, phi = 0.6, 0.2, 0.3, 0.99, 1.5
    slope = kappa / (1 - beta * rho)
    output = shock / np.sqrt(1 - rho**2) / (1 - rho + (phi - rho) * slope)
    with program_of(folder) as program:
        with pytest.raises(ModelFailed, match=r"Blanchard.*indeterminacy"):
            program.with_fixed({"phi": 0.5})(np.array([rho, kappa, shock]))
        with pytest.raises(ModelFailed, match="psi is not among the parameters"):
            program.with_fixed({"psi": 0.5})(np.array([rho, kappa, shock]))
        found = program(np.array([rho, kappa, shock]))
    assert list(found.values()) == pytest.approx([output, slope * output, rho, phi * slope * output])


def test_the_dynare_example_recovers_its_truth():
    result = solve(load_config(CONFIGS / "rbc.toml", {"x0": [[0.7, 0.02, 5], [1.01, 0.01, 2]]}).problem)
    assert result.verdict == "agree"
    assert result.x == pytest.approx([0.9, 0.01, 2], rel=0.02)
    assert "Blanchard & Kahn conditions are not satisfied" in result.failures[0].message


def test_what_the_file_computes_from_a_value_follows_it(tmp_path):
    model = """
    var y z; varexo e u w; parameters a half rho sig level set loaded late;
    half = 1; rho = 0.5^(1/half); sig = 1;  // a has no value here
    set_param_value('set', 1);
    load_params_and_steady_state('values.txt');
    more_values;
    weights = [1, 2;
               3, 4];
    disp('an open bracket ( in Latin-1: é');
    twice = 2 * set;
    level = twice + loaded + late;
    model; y = rho * y(-1) + a * e; z = level + e + u + w; end;
    initval; z = level; end;
    shocks; var e; stderr sig; var u = 4; var w = 1; var e, u = 0.5; corr e, w = 0.25; end;
    steady; check;
    stoch_simul(order = 1, irf = 2, graph);
    """
    (tmp_path / "values.txt").write_text("loaded 10\n")
    (tmp_path / "more_values.m").write_text("set_param_value('late', 100);\n")
    moments = "m.y = oo_.var(1, 1); m.z = oo_.var(2, 2); m.mean = oo_.mean(2); m.irf = oo_.irfs.y_e;"
    with dynare(tmp_path, model, moments) as call:
        first = call()
        assert (first["y"], first["z"], first["mean"]) == pytest.approx((4 / 3, 1 + 4 + 1 + 2 * 0.5 + 2 * 0.25, 112))
        assert call(half=2)["y"] == pytest.approx(2)
        assert call(half=4, rho=0.6)["y"] == pytest.approx(1 / 0.64)
        assert call(sig=2)["y"] == pytest.approx(16 / 3)
        assert call(set=2, loaded=20, late=200)["mean"] == pytest.approx(224)
        found = call(a=2, stderr_e=3, stderr_w=2)  # the covariance stays, and so does the correlation
        assert found["z"] == pytest.approx(9 + 4 + 4 + 2 * 0.5 + 2 * 0.25 * 3 * 2)
        assert found["irf"] == pytest.approx([6, 3])
        with pytest.raises(ModelFailed, match="sig must be one number"):
            call(sig=[1, 2])
        assert call() == first


def test_a_call_gives_its_own_results_or_fails(tmp_path):
    model = """
    var y z; varexo e u; parameters a rho computed policy;
    rho = 1.5; policy = 0;  // no solution at these values
    model; y = rho * y(-1) + a * e; z = computed + policy + u; end;
    steady_state_model; computed = 2 * a; y = 0; z = computed + policy; end;
    shocks; var e = 1; var u = 1; var e, u = 0.5 * (a > 5); end;
    if exist('marked', 'var'), error('a variable has outlived its call'); end
    marked = true;
    stoch_simul(order = 1, irf = 0, noprint);
    policy = 1;
    if a < 5
    stoch_simul(order = 1, irf = 2, nomoments, noprint);
    end
    """
    moments = "m.y = oo_.var(1, 1); m.z = oo_.dr.ys(2); if M_.params(1) < 5, m.irf = oo_.irfs.y_e; end"
    with dynare(tmp_path, model, moments) as call:
        assert call(rho=0.5)["y"] == pytest.approx(4 / 3)
        found = call(a=2, rho=0.6)
        assert [found["y"], found["z"], *found["irf"]] == pytest.approx([4 / 0.64, 5, 2, 1.2])
        for values, message in [
            ({"rho": 1.2}, "Blanchard"),
            ({"stderr_e": 0}, "no member .y_e"),
            ({"computed": 3}, "model.mod computes computed itself"),
            ({"policy": 0.5}, "model.mod changes policy after it has solved"),
            ({"a": 6, "stderr_u": 0.1}, "imply a correlation larger than"),
        ]:
            with pytest.raises(ModelFailed, match=message):
                call(**{"rho": 0.5} | values)


def test_the_files_seed_is_kept_and_an_earlier_run_by_hand_leaves_no_mark(tmp_path):
    model = """
    var y; varexo e; parameters a;
    a = 1;
    model; y = 0.5 * y(-1) + {} * a * e; end;
    shocks; var e = 1; end;
    set_dynare_seed(7);
    stoch_simul(order = 1, irf = 0, periods = 3, drop = 0, nomoments, noprint);
    """
    (tmp_path / "model.mod").write_text(model.format(5))
    command = ["octave-cli", "--eval", "dynare model.mod; dlmwrite('by_hand.txt', oo_.endo_simul)"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "model.mod").unlink()
    draws = np.loadtxt(tmp_path / "by_hand.txt", delimiter=",") / 5
    with dynare(tmp_path, model.format(2), "m = oo_.endo_simul;") as call:
        assert call(1) == pytest.approx(2 * draws) and call(3) == pytest.approx(6 * draws)


def test_perfect_foresight_is_solved_or_fails(tmp_path):
    model = """
    var y z; varexo e; parameters a computed;
    model; y^2 = 1 + computed * e; z = 0.5 * z(+1) + y; end;
    steady_state_model; computed = 2 * a; y = 1; z = 2; end;
    steady;
    shocks; var e; periods 1; values 1; end;
    perfect_foresight_setup(periods = 3);
    perfect_foresight_solver(no_homotopy, maxit = 10);
    """
    with dynare(tmp_path, model, "m = oo_.endo_simul(:, 1);") as call:
        assert call(4) == pytest.approx([3, 4], abs=1e-4)
        with pytest.raises(ModelFailed, match="no perfect-foresight solution"):
            call(-3)
        with pytest.raises(ModelFailed, match="computes computed itself"):
            call(computed=3)


def test_a_mistake_in_the_file_is_named_with_its_line(tmp_path):
    model = "var y; varexo e;\nmodel; y = b * e; end;"
    with dynare(tmp_path, model, "") as call, pytest.raises(ModelFailed, match=r"line 2.*Unknown symbol: b"):
        call()
