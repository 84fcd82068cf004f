"""Each refusal says what to write instead. Here that is written, and must give the right value."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx

t, x = cp.Variable(name="t"), cp.Variable(2, name="x")
BALL = rx.Symmetric([2, 2], 1)


def least(term, *rows, **options):
    return rx.solve(cp.Problem(cp.Minimize(term), list(rows)), **options)


def refused(advice, term, *rows, **options):
    with pytest.raises(rx.UnsupportedError, match=advice):
        least(term, *rows, **options)


def test_a_ratio_becomes_an_uncertain_of_its_own():
    refused("Declare the ratio", cp.sum(x / rx.Uncertain(BALL)), x == 3)
    assert least(x @ rx.Uncertain(rx.Box([1 / 3] * 2, 1)), x == 3) == pytest.approx(6)


def test_a_product_gets_one_ellipsoid():
    z = rx.Uncertain(rx.Symmetric([2, 2], 1, norm=3))
    refused("over an ellipsoid", z[0] * z[1])
    assert least(z[0] * z[1], over=BALL) == pytest.approx((2 + 0.5**0.5) ** 2, rel=1e-6)


def test_a_length_gets_another_set_or_another_norm():
    z = rx.Uncertain(rx.Symmetric([2, 2], 1, norm=3))
    refused("norm1 or norm_inf", cp.norm(z - x))
    assert least(cp.norm_inf(z - x)) == pytest.approx(1, rel=1e-6)
    assert least(cp.norm(z - x), over=BALL) == pytest.approx(1, rel=1e-6)


def test_a_convex_term_gets_a_polytope():
    z = rx.Uncertain(BALL)
    refused("polytope", cp.exp(z @ x), x == 0.5)
    assert least(cp.exp(z @ x), x == 0.5, over=rx.Box([1, 1], 3)) == pytest.approx(np.exp(3))


def test_a_term_on_the_wrong_side_gets_the_case_that_applies():
    z = rx.Uncertain(rx.Box(1, 2))
    refused("write that case", t, cp.abs(t + z) >= 3, t >= 0)
    assert least(t, t + z >= 3, t >= 0) == pytest.approx(2)


def test_a_weight_gets_a_sign():
    z, weight = rx.Uncertain(BALL), cp.Variable(nonneg=True)
    refused("nonneg=True", t * cp.max(z), t >= 1)
    assert least(weight * cp.max(z), weight >= 1) == pytest.approx(3)


def test_a_convex_and_a_concave_term_are_bounded_apart_which_is_safe():
    z = rx.Uncertain(rx.Box(1, 2))
    refused("bound one of them", cp.exp(z) + cp.log(3 - z))
    assert least(t + cp.log(3 - z), cp.exp(z) <= t) == pytest.approx(np.exp(2) + np.log(2))


def test_an_equality_becomes_an_inequality():
    z = rx.Uncertain(rx.Box(-1, 2))
    refused("Use <= or >=", t, cp.abs(z) == t)
    assert least(t, cp.abs(z) <= t) == pytest.approx(2)


def test_a_set_is_cut_to_the_domain():
    z = rx.Uncertain(rx.Box(-1, 2))
    refused("Cut those off", -cp.log(z))
    assert least(-cp.log(z), over=z.set & rx.Box(1e-3, np.inf)) == pytest.approx(np.log(1000))


def test_a_covariance_is_made_semidefinite():
    S = rx.Uncertain(rx.Symmetric(np.eye(2), np.full((2, 2), 2)))
    refused("S >> 0", x @ S @ x, x == [1, 0])
    cut = S.set & rx.ConvexSet((2, 2), lambda S: [S >> 0])
    assert least(x @ S @ x, x == [1, 0], over=cut) == pytest.approx(3, rel=1e-5)


def test_a_weight_is_cut_to_its_sign():
    z = rx.Uncertain(rx.Box(-1, 2))
    refused(r"rx.Box\(0, np.inf\)", z * cp.square(t), t >= 3)
    assert least(z * cp.square(t), t >= 3, over=z.set & rx.Box(0, np.inf)) == pytest.approx(18)


def test_a_length_in_a_sum_becomes_a_square():
    z = rx.Uncertain(BALL)
    refused("use sum_squares", cp.norm(z - 2) + z[0])
    assert least(cp.sum_squares(z - 2) + z[0]) == pytest.approx(4, rel=1e-6)


def test_too_many_pieces_get_a_variable_or_a_rule():
    z = rx.Uncertain(rx.Budget(np.zeros(14), 1, gamma=1.5) & rx.Box(-0.9, 0.9))
    refused(
        "A plain cp.Variable for t is safe.*exact", cp.norm1(z), over=rx.Symmetric(z.nominal, 1)
    )
    bounds = [cp.Variable(14), rx.Adjustable(14, z), rx.Adjustable(14, z, rule="exact")]
    plain, affine, exact = (least(cp.sum(b), b >= z, b >= -z) for b in bounds)
    assert plain == pytest.approx(12.6) and plain + 1e-6 >= affine >= exact == pytest.approx(1.5)


def test_an_uncertain_coefficient_on_a_rule_gets_scenarios():
    z = rx.Uncertain(rx.Box([1, 1], 2))
    affine, exact = rx.Adjustable((), z), rx.Adjustable((), z, rule="exact")
    refused('rule="exact" over rx.Scenarios', affine, z[0] * affine >= z[1])
    refused("rx.Scenarios", exact, z[0] * exact >= z[1])
    corners = rx.Scenarios([[1, 1], [1, 2], [2, 1], [2, 2]])
    assert least(exact, z[0] * exact >= z[1], over=corners) == pytest.approx(2)
    assert exact.at([2, 1.5]) == pytest.approx(0.75)
