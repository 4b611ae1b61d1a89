import math

import numpy as np
import pytest
from driving import bowl, drive
from scipy import stats

import talweg
from talweg.stages.base import Task
from talweg.stages.scan import apso, pso
from talweg.stages.scan.population import Members
from talweg.stages.scan.pso import Pso


def scan(budget=300, dim=2, **table):
    table = {"method": "pso", **table}
    return talweg.minimize(lambda x: x @ x, [(-1, 2)] * dim, budget=budget, scan=table, anneal=None, polish=None)


def second_moments_grow(w, c):
    """The exact recursion of E[x²], E[x·x_before] and E[x_before²] for a particle with fixed attractors at 0."""
    mean = 1 + w - c
    square = mean**2 + 2 * c**2 / 12
    return np.abs(np.linalg.eigvals([[square, -2 * w * mean, w * w], [mean, -w, 0], [1, 0, 0]])).max() >= 1


def test_the_stability_limit_is_where_the_variance_stops_shrinking():
    for w in np.linspace(-1.13, 1.13, 24):
        for c in np.linspace(0.03, 4.2, 60):
            assert bool(pso.instability(w, c, c)) == second_moments_grow(w, c), (w, c)


@pytest.mark.parametrize(
    ("table", "limit"),
    [
        ({"w": 1, "c1": 2, "c2": 2}, "-1 < w < 1"),
        ({"w": 0.7, "c1": 2, "c2": 2}, r"c1 \+ c2 < 3.497 \(order 2\); try"),
        ({"w": 0.1, "c1": 3, "c2": 3}, r"c1 \+ c2 < 4.4 \(order 1\)"),
    ],
)
def test_an_unstable_swarm_is_warned_of_with_its_limit(table, limit):
    with pytest.warns(UserWarning, match=limit):
        scan(**table)


def test_only_the_stable_swarm_settles():
    stable, unstable = (drive(Pso(w=w, c1=c, c2=c), bowl, 3, 3000).batches[-1] for w, c in [(0.7, 1.2), (1, 2)])
    assert stable.std(axis=0).max() < 1e-6 < 0.05 < unstable.std(axis=0).min()


@pytest.mark.parametrize(("preset", "size"), [("basic", 30), ("spso2007", 16), ("spso2011", 40), ("apso", 20)])
def test_presets_have_their_size_and_need_no_warning(preset, size):
    result = scan(3000, 10, preset=preset)
    assert result.traces["pso"].member.nunique() == size
    assert result.fun < 1e-2
    assert not result.warnings


def test_the_swarm_size_of_2007_is_truncated():
    assert [Pso().size(dim, None) for dim in (2, 4, 5)] == [12, 14, 14]


@pytest.mark.parametrize(("draws", "rank"), [("particle", 3), ("swarm", 3), ("coordinate", 8)])
def test_scalar_draws_confine_the_swarm_to_the_span_of_its_start(draws, rank):
    stage = Pso(particles=4, draws=draws, w=0.2, c1=0.3, c2=0.3)
    points = drive(stage, lambda points: bowl(points - 0.2), 8, 200).points
    assert points.min() > 0 and points.max() < 1  # a bound would bend the path
    assert np.linalg.matrix_rank(points - points[0], tol=1e-9) == rank
    assert len(stage.review(8, None)) == (rank < 8)


@pytest.mark.parametrize(("draws", "invariant"), [("sphere", True), ("coordinate", False)])
def test_only_the_step_of_2011_is_invariant_under_rotation(draws, invariant):
    rng, count = np.random.default_rng(0), 4000
    turn = np.array([[1, 1], [-1, 1]]) / math.sqrt(2)
    own, social = np.tile([1.0, 0.1], (count, 1)), np.tile([0.5, -0.1], (count, 1))
    plain = pso.pull(draws, own, social, np.zeros(count, bool), rng)
    turned = pso.pull(draws, own @ turn, social @ turn, np.zeros(count, bool), rng) @ turn.T
    assert (stats.ks_2samp(plain, turned).pvalue.min() > 0.001) == invariant


@pytest.mark.parametrize(("alone", "centre"), [(False, 2 / 3), (True, 1 / 2)])
def test_the_step_of_2011_fills_the_sphere_around_the_centre_of_gravity(alone, centre):
    pulls = np.ones((2000, 3))
    steps = pso.pull("sphere", pulls, pulls, np.full(2000, alone), np.random.default_rng(0))
    radii = np.linalg.norm(steps - centre, axis=1) / (centre * math.sqrt(3))
    assert stats.kstest(radii, "uniform").pvalue > 0.001


def test_random_links_have_the_standard_probability():
    rng = np.random.default_rng(0)
    linked = [(pso.draw_links("random", 12, rng) == 0).any(axis=1) for _ in range(2000)]
    assert np.mean(linked) == pytest.approx(1 - (1 - 1 / 12) ** 3, abs=0.01)


def test_links_are_redrawn_exactly_after_an_iteration_without_progress(monkeypatch):
    drawn, draw = [], pso.draw_links
    monkeypatch.setattr(pso, "draw_links", lambda *given: drawn.append(1) or draw(*given))
    bests = drive(Pso(iterations=60), bowl, 2, 10_000).column("best_value")
    assert 0 < len(drawn) - 1 == (np.diff(bests) == 0).sum() < 60


@pytest.mark.parametrize(("topology", "guides"), [("global", [4] * 6), ("ring", [1, 1, 1, 4, 4, 4])])
def test_particles_follow_their_best_informant(topology, guides):
    rng = np.random.default_rng(0)
    bests = Members(Task(1, rng, 1, np.zeros(1)), np.zeros((6, 1)))
    bests.offer(bests.points, np.array([5, 1, math.inf, 3, 0, 4]))
    assert pso.best_informants(bests, pso.draw_links(topology, 6, rng)).tolist() == guides


@pytest.mark.parametrize(
    ("table", "inertias"),
    [
        ({"preset": "basic"}, [0.9, 0.65, 0.4]),
        ({"preset": "basic", "w": 0.35}, [0.35] * 3),
        ({"w": 0.8, "w_end": 0.6}, [0.8, 0.7, 0.6]),
        ({"w": lambda iteration: 1 / (1 + iteration)}, [1 / 2, 1 / 3, 1 / 4]),
    ],
)
def test_inertia_follows_its_schedule(table, inertias):
    trace = scan(iterations=3, **table).traces["pso"]
    assert trace.groupby("iteration").w.first().tolist()[1:] == pytest.approx(inertias)


def test_a_wildly_unstable_swarm_does_not_overflow():
    assert np.isfinite(drive(Pso(preset="spso2011", w=100, particles=3), bowl, 2, 3000).points).all()


def test_no_particle_passes_the_speed_limit():
    positions = drive(Pso(max_speed=0.03), bowl, 3, 500).column("position")
    assert np.abs(np.diff(positions, axis=0)).max() == pytest.approx(0.03)


def test_a_grid_start_fills_the_grid_and_a_halton_start_its_strata():
    grid = drive(Pso(particles=9, init="grid"), bowl, 2, 9).points
    assert sorted((grid * 6).round(9).tolist()) == [[i, j] for i in (1, 3, 5) for j in (1, 3, 5)]
    assert len(np.unique(drive(Pso(particles=9, init="grid"), bowl, 100, 9).points, axis=0)) == 9
    halton = drive(Pso(particles=16, init="halton"), bowl, 2, 16).points
    assert sorted((halton[:, 0] * 16).astype(int)) == list(range(16))


def test_the_trace_holds_positions_personal_bests_and_the_overall_best():
    trace = scan(particles=5, iterations=10).traces["pso"]
    assert len(trace) == 55
    for point, value in [("position", "value"), ("personal_best", "personal_best_value"), ("best", "best_value")]:
        assert trace[value].to_numpy() == pytest.approx(trace[f"{point}.x0"] ** 2 + trace[f"{point}.x1"] ** 2)
    assert (trace.personal_best_value == trace.groupby("member").value.cummin()).all()
    assert (trace.best_value == trace.groupby("iteration").personal_best_value.transform("min")).all()


def test_the_evolutionary_factor_tells_a_central_leader_from_an_outlying_one():
    points = np.array([[0.0], [0.1], [0.2], [0.3], [1.0]])
    assert [apso.evolutionary_factor(points, leader) for leader in (2, 4, 0)] == pytest.approx([0, 1, 0.4 / 2.2])
    assert apso.evolutionary_factor(np.ones((3, 2)), 0) == 0


def test_fuzzy_states_are_settled_by_the_previous_state():
    assert [apso.next_state(0.45, state) for state in range(4)] == [0, 1, 1, 0]
    for state in range(4):
        assert [apso.next_state(factor, state) for factor in (0.65, 0.35, 0, 1)] == [0, 1, 2, 3]


def test_the_adaptive_swarm_keeps_its_coefficients_in_range_and_kicks_one_coordinate():
    run = drive(Pso(preset="apso"), bowl, 5, 2000)
    w, c1, c2 = (run.column(name)[1:] for name in ("w", "c1", "c2"))
    assert 0.4 <= w.min() < w.max() <= 0.9
    assert min(c1.min(), c2.min()) >= 1.5 and (c1 + c2).max() <= 4 + 1e-12
    kicks = np.concatenate([batch for batch in run.batches if len(batch) == 1])
    assert ((kicks[:, None] != run.column("best")[:, 0]).sum(axis=2).min(axis=1) <= 1).all()
    assert len(kicks) > 10
