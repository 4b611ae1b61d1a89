"""Invariants over random spaces, constraints, budgets and methods."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import example, given, reject, settings
from hypothesis import strategies as st
from scipy.optimize import minimize as scipy_minimize

import talweg
from talweg.errors import InputError
from talweg.polytope import shortest_step
from talweg.space.constraints import parse_constraints
from talweg.space.parameters import Parameters
from talweg.space.space import Space
from talweg.stages.table import METHODS

quick = settings(derandomize=True, deadline=None, database=None, max_examples=60)
seeds = st.integers(0, 10**6)
ends = st.floats(-1e6, 1e6).map(lambda number: round(number, 9))
positive = st.floats(1e-9, 1e9)
numbers = st.one_of(
    st.tuples(ends, ends).map(lambda pair: {"bounds": sorted(pair)}),
    ends.map(lambda end: {"bounds": [end, math.inf]}),
    ends.map(lambda end: {"bounds": [-math.inf, end]}),
    st.just({"bounds": [-math.inf, math.inf]}),
    st.tuples(positive, positive | st.just(math.inf)).map(lambda pair: {"bounds": sorted(pair), "scale": "log"}),
    st.just({"bounds": [0, math.inf], "scale": "log"}),
    st.builds(
        lambda lower, span: {"bounds": [lower, lower + span], "type": "integer"},
        st.integers(-50, 50),
        st.integers(0, 20) | st.just(math.inf),
    ),
    st.integers(1, 10**4).map(lambda upper: {"bounds": [1, upper], "type": "integer", "scale": "log"}),
)
others = st.sampled_from(
    [{"choices": ["a", "b", 3]}, {"type": "subset", "items": 3}, {"type": "permutation", "items": 4}]
)


def spaces(kinds):
    return st.lists(kinds, min_size=1, max_size=4).map(lambda tables: {f"p{i}": t for i, t in enumerate(tables)})


def is_valid(table, value):
    if "bounds" in table:
        kind = int if table.get("type") == "integer" else float
        return type(value) is kind and math.isfinite(value) and table["bounds"][0] <= value <= table["bounds"][1]
    if "choices" in table:
        return value in table["choices"]
    return sorted(value) == [*range(4)] if table["type"] == "permutation" else set(value) <= {0, 1, 2}


@quick
@given(spaces(numbers | others), seeds)
def test_any_point_maps_into_the_bounds_and_back(bounds, seed):
    space = Space(Parameters(bounds))
    rng = np.random.default_rng(seed)
    wild = rng.choice([0, 1, -3, 7, np.nan, np.inf, -np.inf], (8, space.dim))
    with np.errstate(all="raise", under="ignore"):
        rows = space.from_cube(np.vstack([rng.random((8, space.dim)), wild]))
    for row in rows:
        assert all(is_valid(bounds[name], value) for name, value in space.parameters.named(row).items())
    again = space.from_cube(space.to_cube(rows))
    assert again[:8] == pytest.approx(rows[:8], rel=1e-9, abs=1e-8)
    assert (np.vstack([space.from_cube(point[None]) for point in space.to_cube(rows)]) == again).all()


@quick
@given(numbers)
def test_a_map_rises_and_its_faces_are_the_finite_bounds(table):
    space = Space(Parameters({"p": table}))
    values = space.from_cube(np.linspace(0, 1, 41)[:, None][:, : space.dim])[:, 0]
    assert (np.diff(values) >= -1e-15 * np.abs(values[1:])).all()
    for value, bound in zip(values[[0, -1]], table["bounds"], strict=True):
        assert value == bound or math.isinf(bound) or (bound == 0 and table.get("scale") == "log")


NAMES = ["a", "ab", "lambda", "β", "K/Y", "e", "x_1"]
terms = st.lists(st.tuples(st.floats(-1e3, 1e3), st.sampled_from([*NAMES, None])), min_size=1, max_size=5)


@quick
@given(terms, terms, st.sampled_from(["<=", ">=", "==", "=", "<", ">", "≤"]), st.sampled_from(["", " "]))
def test_a_parsed_constraint_has_the_coefficients_written(left, right, relation, gap):
    def written(side):
        return f"{gap}+{gap}".join(f"{c!r}{gap}*{gap}{name}" if name else repr(c) for c, name in side)

    def form(side):
        return np.array([sum(c for c, name in side if name == wanted) for wanted in [*NAMES, None]])

    text = written(left) + gap + relation + gap + written(right)
    (constraint,) = parse_constraints([text], Parameters(dict.fromkeys(NAMES, (0, 1))), {})
    expected = (form(left) - form(right)) * (-1 if ">" in relation else 1)
    assert [*constraint.coefficients, -constraint.limit] == pytest.approx(expected, abs=1e-9)


@settings(quick, max_examples=300)
@given(
    st.text(max_size=20)
    | st.lists(st.sampled_from([*"ab01.e+-*/^()<>=,_ ", "<=", "**", "//"]), max_size=12).map("".join)
)
@example("__import__('os').getcwd() <= 1")
@example("(" * 5000 + "a" + ")" * 5000 + "<= 1")
@example("-" * 5000 + "a <= 1")
@example("a / 0 <= 1")
@example("a(b) <= 1")
@example("a <> b")
@example("a <= ()")
def test_any_text_is_parsed_or_refused_in_words(text):
    try:
        constraints = parse_constraints([text], Parameters({"a": (0, 1), "b": (0, 1)}), {})
    except InputError as error:
        assert error.key == ("constraints", 0) and ";" in str(error)
    else:
        assert constraints and all(np.isfinite(c.coefficients).all() for c in constraints)


@settings(quick, max_examples=300)
@given(
    st.lists(
        st.sampled_from([*"ab()+-*/^<=[], 0", "k", "z", "z[1]", "A", "A[1]", "<=", "==", "1e999", "2"]), max_size=9
    )
)
def test_any_formula_is_refused_in_words_or_can_be_worked_out(tokens):
    parameters = Parameters({"a": (0, 1), "b": (0, 1), "A": {"bounds": (0, 1), "shape": 2}})
    for text in ("".join(tokens), f"{''.join(tokens[:3])} <= k{''.join(tokens[3:5])}"):
        try:
            formulas = Space(parameters, [text], outputs=()).formulas
        except InputError as error:
            assert error.key[0] == "constraints" and ";" in str(error)
            continue
        for formula in formulas:
            low, high = formula.sides(np.zeros(4), dict.fromkeys(formula.outputs, np.arange(2.0)))
            assert low.shape == high.shape == (2,)


@quick
@given(st.lists(st.floats(0.1, 9), min_size=3, max_size=3))
def test_a_formula_follows_the_usual_order_of_operations(numbers):
    (a, k, y), text = numbers, "2*a - k/y^2 >= -k^2*(1 - a) + 1"
    (formula,) = parse_constraints([text], Parameters({"a": (0, 9)}), {}, ())
    low, high = formula.sides(np.array([a]), {"k": np.array([k]), "y": np.array([y])})
    assert [*low, *high] == pytest.approx([-(k**2) * (1 - a) + 1, 2 * a - k / y**2])


@pytest.mark.parametrize(
    ("text", "said"), [("a * b <= 1", "not linear"), ("a^2 <= 1", "not linear"), ("alfa <= 1", "did you mean 'alpha'")]
)
def test_a_refused_constraint_says_what_to_do(text, said):
    with pytest.raises(InputError, match=said):
        parse_constraints([text], Parameters(dict.fromkeys(["a", "b", "alpha"], (0, 1))), {})


@settings(quick, max_examples=40)
@given(seeds, st.integers(1, 4), st.integers(1, 6))
def test_the_shortest_step_is_that_of_a_quadratic_programme(seed, dim, count):
    rng = np.random.default_rng(seed)
    normals, inside = rng.normal(size=(count, dim)), rng.normal(size=dim)
    slack = normals @ inside + rng.random(count)
    holds = {"type": "ineq", "fun": lambda z: slack - normals @ z}
    expected = scipy_minimize(lambda z: z @ z, inside, method="SLSQP", constraints=holds, tol=1e-12).x
    assert shortest_step(normals, slack) == pytest.approx(expected, abs=1e-4)


@quick
@given(seeds, st.integers(2, 6), st.integers(0, 2), st.integers(1, 5))
def test_every_point_is_projected_into_the_region(seed, dim, equalities, inequalities):
    rng = np.random.default_rng(seed)
    sizes = 10.0 ** rng.integers(-3, 4, dim)
    matrix = rng.integers(-3, 4, (equalities + inequalities, dim)) / sizes
    limits = matrix @ (rng.random(dim) * sizes) + np.r_[np.zeros(equalities), rng.random(inequalities) / 4]
    texts = [
        " + ".join(f"{c} * x{j}" for j, c in enumerate(row)) + (" == " if i < equalities else " <= ") + str(limit)
        for i, (row, limit) in enumerate(zip(matrix, limits, strict=True))
    ]
    space = Space(Parameters([(0, size) for size in sizes]), texts)
    rows = space.from_cube(rng.random((20, space.dim)))
    gaps = rows @ matrix.T - limits
    assert space.allows(rows).all()
    assert gaps.max() < 1e-11 and gaps[:, :equalities].min(initial=0) > -1e-11
    assert space.from_cube(space.to_cube(rows)) == pytest.approx(rows, rel=1e-9, abs=1e-9)


@quick
@given(seeds, st.integers(2, 40))
def test_a_point_beyond_one_face_goes_to_the_nearest_within_the_box(seed, dim):
    rng = np.random.default_rng(seed)
    normal, points = rng.normal(size=dim), rng.random((6, dim))
    limit = 0.8 * np.minimum(normal, 0).sum() + 0.01
    text = " + ".join(f"{c} * x{j}" for j, c in enumerate(normal)) + f" <= {limit}"
    space, faces = Space(Parameters([(0, 1)] * dim), [text]), np.vstack([normal, np.eye(dim), -np.eye(dim)])
    for point, row in zip(points, space.from_cube(points), strict=True):
        step = shortest_step(faces, np.r_[limit - normal @ point, 1 - point, point])
        assert row == pytest.approx(point + step, abs=1e-9)
        assert (row == space.from_cube(point[None])[0]).all()


choices = st.fixed_dictionaries(
    {
        role: st.sampled_from(["default", None, *(name for name in names if name != "least_squares")])
        for role, names in METHODS.items()
    }
)


@settings(quick, max_examples=120)
@given(
    spaces(numbers | others),
    st.integers(1, 12) | st.integers(1, 250),
    st.just({}) | choices,
    st.fixed_dictionaries({"seed": seeds, "width": st.integers(1, 9), "rounds": st.none() | st.integers(1, 3)}),
    st.sampled_from([0, 0, 0.4]),
    st.sampled_from([1, -1]),
)
def test_a_run_keeps_to_bounds_and_budget_and_returns_the_best_seen(bounds, budget, methods, options, failing, sign):
    calls = []

    def model(**values):
        assert all(is_valid(bounds[name], value) for name, value in values.items()), "out of bounds"
        cells = [
            value if "bounds" in bounds[name] else sum(i * ord(c) for i, c in enumerate(str(value)))
            for name, value in values.items()
        ]
        value = sum((math.asinh(cell) - 1) ** 2 for cell in cells)
        calls.append((math.nan if calls and 7 * value % 1 < failing and values != calls[0][1] else value, values))
        return sign * calls[-1][0]

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            result = (talweg.minimize if sign > 0 else talweg.maximize)(
                model, bounds, budget=budget, **methods, **options
            )
    except InputError as error:  # a method that cannot work on this space or budget says so before any call
        assert not calls and error.key[0] in METHODS
        reject()
    assert result.nfev == len(calls) == len(result.history) <= budget
    assert sign * result.fun == np.nanmin([value for value, _ in calls])
    assert (sign * result.fun, result.params) in calls
