import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rocvx as rx
from tests.definitions import CASES, largest


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    "name", ["box", "rotated-2", "wide-DNorm(1.7)", "polyhedron", "box&ellipsoid"]
)
def test_the_outline_is_the_sets_projection(name, rng):
    case = CASES[name](rng)
    outline = case.set.plot(dims=[2, 0]).lines[0].get_xydata()
    directions = rng.normal(size=(10, 2))
    truth = largest(case, [[b, 0, a] for a, b in directions])
    assert (outline @ directions.T).max(axis=0) == pytest.approx(truth, abs=3e-3)


def test_sets_overlay_on_data_drawn_once(history):
    ax = rx.fit(history).plot(history, dims=["east", "north"])
    assert rx.fit(history, "symmetric", coverage=0.5).plot(history, ["east", "north"], ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == ("east", "north", 1)
    assert "95.0%" in legend(ax)[0] and "50.0%" in legend(ax)[1]
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()


def test_intervals_flat_and_unbounded_sets_are_drawn(history):
    own = rx.fit(history.east)
    assert list(own.plot(history.east).lines[0].get_xdata()) == [-own.support(-1), own.support(1)]
    flat = rx.Symmetric([0, 0], [[1], [2]]).plot().lines[0].get_xydata()
    assert {tuple(point) for point in flat} == {(1, 2), (-1, -2)}
    ax = rx.Polyhedron([[1, 1]], [1]).plot()
    line = ax.lines[0].get_xydata()
    drawn = (line[1:] + line[:-1]) / 2  # NaN where an edge is left out
    assert "unbounded" in legend(ax)[0] and np.nanmin(drawn.sum(axis=1)) == pytest.approx(
        1, abs=1e-4
    )
    with pytest.raises(rx.SetError, match="dims"):
        rx.fit(history).plot(dims=["west", "east"])


def test_a_comparison_plots_cost_and_marks_what_is_infeasible():
    result = rx.compare(
        rx.examples.reactor().problem, rx.examples.reactor_data(), radius=[1, 2, 99]
    )
    for x in "violation", "radius":
        ax = result.plot(x)
        assert ax.lines[0].get_xydata() == pytest.approx(
            result.table[[x, "objective"]][:2].to_numpy()
        )
        assert sum("infeasible" in text for text in legend(ax)) == 2


def test_labels_stay_text(history):
    history.columns = ["<b>cost</b>", r"$\oops$ & co", "east"]
    own = rx.fit(history, axes="identity")
    own.plot(history).figure.canvas.draw()
    xi, x = rx.Uncertain(own, "<i>"), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= xi])
    shown = [
        own,
        xi,
        rx.tune(problem, history, 0.2, spread="std", norm=2),
        rx.evaluate(problem, history),
    ]
    shown += [
        rx.compare(problem, history),
        rx.diagnose(cp.Problem(problem.objective, [x >= xi, x <= 0])),
    ]
    pages = [item._repr_html_() for item in shown]
    assert not any("<b>cost" in page or "<i>" in page for page in pages)
    assert "&lt;b&gt;cost" in pages[0] and "&lt;i&gt;" in pages[3]


def test_a_robust_constraint_prints_as_it_was_written():
    a, x = rx.Uncertain(rx.Box(1, 3), "a"), cp.Variable(name="x")
    text = str(rx.robust(a + x <= 6))
    assert text == "a + x <= 6  for all a in Box(lower=1, upper=3)"
    assert text in str(rx.robust(cp.Problem(cp.Minimize(x), [a + x <= 6])))
