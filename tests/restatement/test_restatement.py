"""A seeded share of the restated models, and each kind of fault that they have found."""

import pytest

from tests.restatement import judge as judging
from tests.restatement import models
from tests.restatement.judge import REFUSED, SAME, WAYS, WRONG, cases, judge, result, shrink
from tests.restatement.models import Model
from tests.restatement.writer import Writer

SEEDS = range(10, 70)  # one of the first ten has integers among many cones, and takes half a minute


@pytest.mark.parametrize("seed", SEEDS)
def test_a_restated_model_has_the_same_answer(seed):
    for case in cases(seed, count=2):
        verdict, detail = judge(*case)
        assert verdict in (SAME, REFUSED), f"{shrink(*case)!r}: {detail}"


def test_every_feature_and_every_way_is_drawn():
    drawn = [case for seed in range(1000) for case in cases(seed)]
    assert {way for _, ways in drawn for way in ways} == set(WAYS)
    assert {name for model, _ in drawn for name in model.terms} == set(models.TERMS)
    for field, table in ("set", "SETS"), ("rule", "RULES"), ("mask", "MASKS"), ("goal", "GOALS"):
        assert {getattr(model, field) for model, _ in drawn} >= set(getattr(models, table))


def test_a_disagreement_is_found_and_shrunk(monkeypatch):
    monkeypatch.setattr(Writer, "number", lambda self, value: value * (1 + ("loops" in self)))
    monkeypatch.setattr(judging, "result", result.__wrapped__)
    case = Model(seed=1, size=3, set="budget", terms=("product",)), ("maximize", "loops")
    assert judge(*case)[0] == WRONG
    assert shrink(*case) == (Model(seed=1), ("loops",))


FOUND = [
    (
        Model(805618, 3, "mixture", rule="affine", goal="mean and cvar"),
        ("units", "far sets", "method cuts"),
    ),
    (Model(seed=30340, size=3, set="mixture", terms=("equality",)), ("far sets",)),
    (Model(seed=88983, rule="exact", mask="scattered", goal="mean and cvar"), ("maximize",)),
    (
        Model(seed=737930, set="covariance", goal="expectation"),
        ("units", "constant column", "box as Polyhedron"),
    ),
    (Model(seed=222451, size=3, set="ellipsoid"), ("labels", "constant column", "over")),
    (Model(seed=986613, size=3, set="on average", goal="expectation"), ("far sets",)),
    (Model(seed=103466, set="polyhedron", goal="nominal"), ("far sets",)),
    (Model(seed=313689, size=3, set="on average", goal="cvar"), ("plain CVXPY",)),
    (Model(seed=611389, rule="split"), ("far sets", "loops", "method lazy")),
    (
        Model(368926, 3, "mixture", rule="affine", goal="cvar", terms=("absolute values",)),
        ("far sets", "far decisions"),
    ),
    (
        Model(
            seed=489221,
            set="asymmetric ball",
            rule="split",
            mask="present",
            terms=("largest entry",),
            integers=True,
        ),
        ("maximize",),
    ),
    (Model(seed=579783, set="curved convex set", goal="nominal"), ("constant column",)),
    (Model(seed=294491, terms=("price times shortage",)), ("pickle", "plain CVXPY")),
    (Model(seed=629623, set="on average", goal="expectation", terms=("tail",)), ("plain CVXPY",)),
    (Model(seed=613103, size=3, set="on average", second="box", goal="expectation"), ("labels",)),
    (
        Model(seed=119463, set="linear convex set", rule="affine"),
        ("far sets", "as a support", "plain CVXPY"),
    ),
    (Model(seed=147165, set="polyhedron", goal="nominal"), ("constant column",)),
    (Model(seed=313255, set="empirical", rule="exact"), ("method generation",)),
    (Model(seed=948174, size=3, rule="exact"), ("far decisions",)),
    (Model(seed=728560, size=3, rule="affine"), ("labels",)),
    (Model(seed=302446, terms=("three terms",)), ("labels",)),
    (Model(seed=21655, rule="exact"), ("labels", "over")),
    (Model(seed=426976, set="ellipsoid & box", rule="affine"), ("labels", "constant column")),
    (Model(seed=833476, set="total variation", rule="integer"), ("far sets", "constant column")),
    (Model(seed=639729, size=3, set="open Wasserstein with norm 2", goal="cvar"), ("far sets",)),
    (Model(seed=337949, size=3, set="ball"), ("far sets",)),
    (Model(seed=424603, set="ball"), ("far sets", "method cuts")),
    (Model(seed=869348, rule="affine"), ("far sets", "method lazy")),
    (Model(seed=188571, set="Kullback-Leibler", rule="exact"), ("far sets",)),
    (Model(seed=449465, second="scenarios", terms=("matrix",)), ("far decisions",)),
    (Model(seed=200331, rule="split"), ("as a support",)),
    (Model(seed=125390, set="chi-squared", terms=("weighted",)), ("radius parameter",)),
    (
        Model(seed=67459, set="mixture", rule="by event", goal="cvar", terms=("tail",)),
        ("far decisions",),
    ),
    (
        Model(seed=520359, size=3, set="budget", rule="exact", fate="unbounded"),
        ("rearranged", "zero parameter", "kept apart", "solver GUROBI"),
    ),
]


@pytest.mark.parametrize("model, ways", FOUND, ids=str)
def test_a_restatement_that_once_disagreed(model, ways):
    verdict, detail = judge(model, ways)
    assert verdict == SAME, detail
