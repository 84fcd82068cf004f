import pytest

from tests.stress.run import RIGHT, families, judge


@pytest.mark.parametrize("family", families())
def test_a_model_has_the_same_optimum_in_any_units(family):
    verdicts = {seed: judge(family, seed) for seed in range(10)}
    assert not {seed: each for seed, each in verdicts.items() if each.kind != RIGHT}


@pytest.mark.parametrize(
    "family, seed",
    [("linear", 829), ("linear", 1049), ("rules", 3444), ("rules and integers", 1354)],
)
def test_a_centre_that_is_zero_but_for_rounding_does_not_mislead_the_scaling(family, seed):
    assert judge(family, seed).kind == RIGHT


@pytest.mark.parametrize("seed", [120, 171])
def test_a_large_sum_of_squares_is_not_taken_for_a_far_variable(seed):
    assert judge("curved", seed).kind == RIGHT
