"""A bug in a part of the space may hide the optimum; a model without a solution there cannot."""

import math

import pytest

import talweg


def fit(branch, **options):
    def loss(a, b):
        return branch() if a > 1.5 else {"value": (a - 1) ** 2 + (b - 2) ** 2, "product": a * b}

    return talweg.minimize(loss, dict.fromkeys("ab", (0, 3)), **options)


@pytest.mark.parametrize("options", [{}, {"constraints": ["product <= 1000"]}])
@pytest.mark.parametrize(
    ("branch", "error"),
    [(lambda: typo, "NameError: name 'typo'"), (lambda: {}["k"], "KeyError"), (lambda: math.sqr, "AttributeError")],  # noqa: F821
)
def test_a_bug_in_a_branch_leaves_the_answer_unconfirmed(branch, error, options):
    result = fit(branch, **options)
    assert result.verdict == "unconfirmed" and error in result.message
    assert result.x == pytest.approx([1, 2], abs=1e-4)


@pytest.mark.parametrize("branch", [lambda: 1 / 0, lambda: math.log(-1), lambda: math.exp((-1) ** 0.5)])
def test_a_model_without_a_solution_is_no_bug(branch):
    result = fit(branch)
    assert result.nfailed and result.verdict == "agree"
