import pytest

from tests.stress.run import RIGHT, families, judge


@pytest.mark.parametrize("family", families())
def test_a_model_has_the_same_optimum_in_any_units(family):
    verdicts = {seed: judge(family, seed) for seed in range(10)}
    assert not {seed: each for seed, each in verdicts.items() if each.kind != RIGHT}
