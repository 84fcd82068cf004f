"""Sets as JSON. Each kind has a function that writes it, beside the one that reads it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rocvx.cone.cones import Cones
from rocvx.errors import UnsupportedError
from rocvx.fitting.conditional import (
    Conditional,
    ConditionalAsymmetric,
    ConditionalSymmetric,
    conditional,
)
from rocvx.sets.ambiguity.divergence import Divergence
from rocvx.sets.ambiguity.mixture import Mixture
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.ambiguity.sample import Empirical, Sample
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.asymmetric import Asymmetric, Budget
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.convex import ConvexSet, Polyhedron
from rocvx.sets.intersection import Intersection, intersect
from rocvx.sets.norm_set import NormSet
from rocvx.sets.scenarios import Scenarios
from rocvx.sets.symmetric import Ellipsoid, Symmetric
from rocvx.sets.view import View, conform, unwrap
from rocvx.storage.fitted import (
    read_fit,
    read_forecaster,
    read_norm,
    write_fit,
    write_forecaster,
    write_norm,
)
from rocvx.storage.values import (
    Fields,
    Json,
    read_label,
    record,
    write_array,
    write_index,
    write_label,
    write_labels,
    write_number,
    write_sparse,
)
from rocvx.tables.labels import attach

_WIDEST_WHOLE_SPACE = 10**6  # entries; without a row, no numbers in the file bear the width out


class Writer:
    """Writes the sets of one file, and numbers the Parameters that they share."""

    def __init__(self) -> None:
        self._parameters: dict[int, int] = {}

    def set(self, item: UncertaintySet | None) -> Json:
        if item is None:
            return None
        name = next((name for name, kind in KINDS.items() if type(item) in kind.classes), None)
        if name is None:
            raise UnsupportedError(
                f"A {type(item).__name__} is a set of your own class, whose methods are code, so "
                "it cannot be saved. Describe it as an rx.Polyhedron or an rx.ConvexSet."
            )
        levels = [
            {
                "constraint": text,
                "form": written,
                "row": write_label(row),
                "level": level,
                "radius": write_number(radius),
            }
            for text, written, row, level, radius in vars(item).get("_level_radii", ())
        ]
        return record(
            kind=name,
            labels=write_labels(item._labels),
            **KINDS[name].write(self, item),
            fit=write_fit(item),
            levels=levels or None,
            windowed=item._is_windowed or None,
        )

    def radius(self, radius: float | cp.Parameter) -> Json:
        if not isinstance(radius, cp.Parameter):
            return float(radius)
        number = self._parameters.setdefault(radius.id, len(self._parameters))
        value = None if radius.value is None else float(radius.value)
        return record(parameter=number, name=radius.name(), value=value)


class Reader:
    """Reads the sets of one file. Their constructors check what `Fields` does not."""

    def __init__(self) -> None:
        self._parameters: dict[int, cp.Parameter] = {}

    def set(self, fields: Fields) -> UncertaintySet:
        if (name := fields.get("kind", str)) not in KINDS:
            raise ValueError(f"{name!r} is no kind of set")
        item = KINDS[name].read(self, fields)
        read_fit(fields, item)
        if "windowed" in fields:
            item._is_windowed = fields.get("windowed", bool)
        if "levels" in fields:
            vars(item)["_level_radii"] = tuple(
                (
                    saved.get("constraint", str),
                    saved.get("form", str),
                    read_label(saved.data.get("row")),
                    saved.number("level"),
                    saved.number("radius"),
                )
                for saved in fields.children("levels")
            )
        return item

    def optional(self, fields: Fields, name: str) -> UncertaintySet | None:
        return self.set(fields.child(name)) if name in fields else None

    def radius(self, fields: Fields) -> float | cp.Parameter:
        if not isinstance(fields.data.get("radius"), dict):
            return fields.number("radius")
        saved = fields.child("radius")
        if (number := saved.get("parameter", int)) not in self._parameters:
            value = saved.number("value") if "value" in saved else None
            self._parameters[number] = cp.Parameter(
                name=saved.get("name", str), nonneg=True, value=value
            )
        return self._parameters[number]


def _write_entries(item: UncertaintySet, *names: str) -> dict[str, Json]:
    """The arguments with a number for each entry: sparse, if the set was made from such."""
    if item._nonzeros:
        arguments = item._nonzeros.arguments
        return {n: write_sparse(arguments[n]) for n in names if arguments.get(n) is not None}
    return {name: write_array(getattr(item, name)) for name in names}


def _read_entries(fields: Fields, *names: str) -> dict[str, Any]:
    """Those arguments, with the set's labels on the first."""
    if "columns" in fields.child(names[0]):
        first = fields.sparse(names[0])
        return {name: fields.sparse(name, first.shape) for name in names if name in fields}
    first = fields.array(names[0], infinite=True)
    rest = {name: fields.array(name, infinite=True) for name in names[1:]}
    return {names[0]: attach(first, fields.labels(first.shape)), **rest}


def _write_box(writer: Writer, box: Box) -> dict[str, Json]:
    return _write_entries(box, "lower", "upper")


def _read_box(reader: Reader, fields: Fields) -> Box:
    sides = _read_entries(fields, "lower", "upper")
    if np.shape(sides["lower"]) != np.shape(sides["upper"]):
        raise ValueError("lower and upper differ in shape")
    return Box(**sides)


def _write_symmetric(writer: Writer, ball: Symmetric) -> dict[str, Json]:
    fields = _write_entries(ball, "center", "scale")
    if not ball._nonzeros and ball._coordinates.basis is not None:
        if ball.shape:
            fields["inverse"] = write_array(ball._coordinates.inverse)
        else:
            fields["scale"] = write_array(abs(ball.scale))
    return fields | {"norm": write_norm(ball.norm), "radius": writer.radius(ball.radius)}


def _read_symmetric(reader: Reader, fields: Fields) -> NormSet:
    entries = _read_entries(fields, "center", "scale")
    ball = Symmetric(**entries, norm=read_norm(fields), radius=reader.radius(fields))
    return _with_matrix(ball, fields, "inverse")


def _write_asymmetric(writer: Writer, ball: Asymmetric) -> dict[str, Json]:
    fields = _write_entries(ball, "center", "up", "down")
    if not ball._nonzeros and ball.axes is not None:
        fields |= {"axes": write_array(ball.axes), "basis": write_array(ball._coordinates.basis)}
        fields["axis_labels"] = write_index(ball._axis_names[0]) if ball._axis_names else None
    return fields | {"norm": write_norm(ball.norm), "radius": writer.radius(ball.radius)}


def _read_asymmetric(reader: Reader, fields: Fields) -> NormSet:
    entries = _read_entries(fields, "center", "up", "down")
    axes = fields.array("axes") if "axes" in fields else None
    ball = Asymmetric(**entries, axes=axes, norm=read_norm(fields), radius=reader.radius(fields))
    if "axis_labels" in fields:
        ball._axis_names = (fields.index("axis_labels", ball._size),)
    return _with_matrix(ball, fields, "basis")


def _with_matrix(ball: NormSet, fields: Fields, name: str) -> NormSet:
    """With the inverse of its matrix as it was saved. To compute it again would change digits."""
    if name in fields:
        size, coordinates = ball._size, ball._coordinates
        if coordinates.basis is None or coordinates.basis.shape != (size, size):
            raise ValueError(f"{name} is the inverse of no matrix")
        matrix: dict[str, Any] = {name: fields.array(name, (size, size))}
        ball._coordinates = replace(coordinates, **matrix)
    return ball


def _write_ellipsoid(writer: Writer, ellipsoid: Ellipsoid) -> dict[str, Json]:
    return _write_entries(ellipsoid, "center", "cov") | {"radius": writer.radius(ellipsoid.radius)}


def _read_ellipsoid(reader: Reader, fields: Fields) -> Ellipsoid:
    return Ellipsoid(**_read_entries(fields, "center", "cov"), radius=reader.radius(fields))


def _write_budget(writer: Writer, budget: Budget) -> dict[str, Json]:
    sizes = {"gamma": budget.gamma, "radius": writer.radius(budget.radius)}
    return _write_entries(budget, "center", "up", "down") | sizes


def _read_budget(reader: Reader, fields: Fields) -> NormSet:
    budget = Budget(**_read_entries(fields, "center", "up", "down"), gamma=fields.number("gamma"))
    radius = reader.radius(fields)
    return budget if isinstance(radius, float) and radius == 1 else budget.replace(radius=radius)


def _write_polyhedron(writer: Writer, polyhedron: Polyhedron) -> dict[str, Json]:
    arrays = {
        "A": polyhedron._A,
        "b": polyhedron._b,
        "A_eq": polyhedron._A_eq,
        "b_eq": polyhedron._b_eq,
    }
    return {name: write_array(array) for name, array in arrays.items()}


def _read_polyhedron(reader: Reader, fields: Fields) -> Polyhedron:
    A, A_eq = fields.array("A", (None, None)), fields.array("A_eq", (None, None))
    if not len(A) + len(A_eq) and A.shape[1] > _WIDEST_WHOLE_SPACE:
        raise ValueError("a polyhedron has no row")
    polyhedron = Polyhedron(
        A, fields.array("b", (len(A),)), A_eq, fields.array("b_eq", (len(A_eq),))
    )
    polyhedron._labels = fields.labels(polyhedron.shape)
    return polyhedron


def _write_convex(writer: Writer, convex: ConvexSet) -> dict[str, Json]:
    conic, cones = convex._form, convex._form.cones
    return {
        "shape": list(convex.shape),
        "text": convex._text,
        "lower": write_array(conic.lower),
        "upper": write_array(conic.upper),
        "A": write_sparse(conic.A),
        "b": write_array(conic.b),
        "equal": write_array(conic.equal),
        "C": write_sparse(conic.C),
        "d": write_array(conic.d),
        "second_order": [int(size) for size in cones.second_order],
        "semidefinite": [int(side) for side in cones.semidefinite],
        "exponential": int(cones.exponential),
        "power": write_array(cones.power),
    }


def _read_convex(reader: Reader, fields: Fields) -> ConvexSet:
    lower, shape = fields.array("lower", (None,), infinite=True), fields.counts("shape")
    upper = fields.array("upper", lower.shape, infinite=True)
    b, d, power = (fields.array(name, (None,)) for name in ("b", "d", "power"))
    A, C = fields.sparse("A", (len(b), len(lower))), fields.sparse("C", (len(d), len(lower)))
    lengths, sides = fields.counts("second_order"), fields.counts("semidefinite")
    triples = fields.get("exponential", int)
    rows = sum(lengths) + sum(side * (side + 1) // 2 for side in sides) + 3 * (triples + len(power))
    size = int(np.prod(shape, dtype=object))
    if rows != len(d) or triples < 0 or 0 in lengths + sides or not 0 < size <= len(lower):
        raise ValueError("the cones or the shape of a convex set do not match its rows")
    cones = Cones(0, 0, lengths, sides, triples, tuple(power.tolist()))
    conic = ConicForm(size, lower, upper, A, b, fields.array("equal", b.shape) > 0, C, d, cones)
    return ConvexSet._of_form(shape, conic, fields.get("text", str))


def _write_points(sample: Scenarios | Sample) -> dict[str, Json]:
    index = None if sample._index is None else write_index(sample._index)
    return {
        "points": write_array(sample._points, (len(sample._points), *sample.shape)),
        "index": index,
    }


def _label_points(sample: Any, fields: Fields) -> Any:
    """Labels go on afterwards: as the header of a table, some would be read in another way."""
    sample._labels = fields.labels(sample.shape)
    sample._index = fields.index("index", len(sample._points)) if "index" in fields else None
    return sample


def _write_scenarios(writer: Writer, scenarios: Scenarios) -> dict[str, Json]:
    center = write_array(scenarios._center, scenarios.shape) if scenarios._names_center else None
    return _write_points(scenarios) | {"center": center}


def _read_scenarios(reader: Reader, fields: Fields) -> Scenarios:
    center = fields.array("center") if "center" in fields else None
    return _label_points(Scenarios(fields.array("points"), center=center), fields)


def _write_empirical(writer: Writer, sample: Sample) -> dict[str, Json]:
    return _write_points(sample) | {"weights": write_array(sample._weights)}


def _read_empirical(reader: Reader, fields: Fields) -> Empirical:
    return _label_points(Empirical(fields.array("points"), fields.array("weights")), fields)


def _write_divergence(writer: Writer, ball: Divergence) -> dict[str, Json]:
    measure = {"radius": writer.radius(ball.radius), "divergence": ball.kind}
    return _write_empirical(writer, ball) | measure


def _read_divergence(reader: Reader, fields: Fields) -> Divergence:
    kind: Any = fields.get("divergence", str)
    ball = Divergence(
        fields.array("points"), reader.radius(fields), kind, weights=fields.array("weights")
    )
    return _label_points(ball, fields)


def _write_wasserstein(writer: Writer, ball: Wasserstein) -> dict[str, Json]:
    return _write_empirical(writer, ball) | {
        "radius": writer.radius(ball.radius),
        "norm": write_norm(ball.norm),
        "order": write_number(ball.order),
        "support": writer.set(ball._given_support and _in_order(ball._given_support, ball)),
        "metric": writer.set(ball._given_shape),
    }


def _read_wasserstein(reader: Reader, fields: Fields) -> Wasserstein:
    ball = Wasserstein(
        fields.array("points"),
        reader.radius(fields),
        order=fields.number("order"),
        support=reader.optional(fields, "support"),
        weights=fields.array("weights"),
    )
    return _label_points(ball, fields).replace(
        norm=read_norm(fields), shape=reader.optional(fields, "metric")
    )


def _in_order(part: UncertaintySet, whole: UncertaintySet) -> UncertaintySet:
    return conform(part, whole.shape, whole._labels, "support") if part._labels else part


def _write_moments(writer: Writer, moments: Moments) -> dict[str, Json]:
    if moments._on_average is not None:
        raise UnsupportedError(
            "The on_average of Moments is a function, so it is code and cannot be saved. Save the "
            "Moments without it, and add it again in the program that loads them."
        )
    return {
        "mean": None if moments._means else write_array(moments._origin, moments.shape),
        "means": writer.set(moments._means),
        "cov": write_array(moments._cov),
        "mad": write_array(moments._mad, moments.shape),
        "support": writer.set(moments._support),
    }


def _read_moments(reader: Reader, fields: Fields) -> Moments:
    mean: Any = reader.optional(fields, "means")
    if mean is None:
        mean = attach(point := fields.array("mean"), fields.labels(point.shape))
    cov, mad = (fields.array(name) if name in fields else None for name in ("cov", "mad"))
    moments = Moments(mean, cov, mad=mad, support=reader.optional(fields, "support"))
    moments._labels = fields.labels(moments.shape)
    return moments


def _write_mixture(writer: Writer, mixture: Mixture) -> dict[str, Json]:
    limits = None
    if isinstance(mixture._possible, Intersection):  # whose last part is the simplex
        limits = intersect(*parts) if len(parts := mixture._possible._parts[:-1]) > 1 else parts[0]
    return {
        "parts": [writer.set(part) for part in mixture._parts],
        "events": write_index(mixture._events[0]) if mixture._events else None,
        "weights": None if limits else write_array(mixture._weights),
        "possible_weights": writer.set(limits),
    }


def _read_mixture(reader: Reader, fields: Fields) -> Mixture:
    parts: Any = [reader.set(part) for part in fields.children("parts")]
    if "events" in fields:
        parts = dict(zip(fields.index("events", len(parts)), parts, strict=True))
    return Mixture(parts, reader.optional(fields, "possible_weights") or fields.array("weights"))


def _write_intersection(writer: Writer, intersection: Intersection) -> dict[str, Json]:
    return {"parts": [writer.set(part) for part in intersection._parts]}


def _read_intersection(reader: Reader, fields: Fields) -> UncertaintySet:
    first, *rest = (reader.set(part) for part in fields.children("parts"))
    labels = fields.labels(first.shape)
    return Intersection([conform(part, first.shape, labels, "a part") for part in (first, *rest)])


def _write_reordered(writer: Writer, view: View) -> dict[str, Json]:
    original, _ = unwrap(view)
    assert original is not view, "a scaled set never reaches the user"
    return {"set": writer.set(original)}


def _read_reordered(reader: Reader, fields: Fields) -> UncertaintySet:
    original = reader.set(fields.child("set"))
    return conform(original, original.shape, fields.labels(original.shape), "set")


def _write_conditional(writer: Writer, following: Conditional) -> dict[str, Json]:
    kind = "symmetric" if isinstance(following, Symmetric) else "asymmetric"
    overall = KINDS[kind].write(writer, following)
    return {
        "forecaster": write_forecaster(following._forecaster),
        "overall": record(kind=kind, labels=write_labels(following._labels), **overall),
        "errors": writer.set(following._errors.replace(radius=following.radius)),
    }


def _read_conditional(reader: Reader, fields: Fields) -> Conditional:
    overall, errors = reader.set(fields.child("overall")), reader.set(fields.child("errors"))
    if not (isinstance(overall, Symmetric | Asymmetric) and isinstance(errors, NormSet)):
        raise ValueError("a set that follows a forecast must be made of norm sets")
    if overall.shape != errors.shape:
        raise ValueError("overall and errors differ in shape")
    return conditional(overall, errors, read_forecaster(fields.child("forecaster"), errors))


class StoredKind(NamedTuple):
    """The classes that a kind stands for exactly: a user's subclass may hold code."""

    classes: tuple[type, ...]
    write: Callable[[Writer, Any], dict[str, Json]]
    read: Callable[[Reader, Fields], UncertaintySet]


KINDS = {
    "box": StoredKind((Box,), _write_box, _read_box),
    "symmetric": StoredKind((Symmetric,), _write_symmetric, _read_symmetric),
    "asymmetric": StoredKind((Asymmetric,), _write_asymmetric, _read_asymmetric),
    "ellipsoid": StoredKind((Ellipsoid,), _write_ellipsoid, _read_ellipsoid),
    "budget": StoredKind((Budget,), _write_budget, _read_budget),
    "polyhedron": StoredKind((Polyhedron,), _write_polyhedron, _read_polyhedron),
    "convex": StoredKind((ConvexSet,), _write_convex, _read_convex),
    "scenarios": StoredKind((Scenarios,), _write_scenarios, _read_scenarios),
    "intersection": StoredKind((Intersection,), _write_intersection, _read_intersection),
    "reordered": StoredKind((View,), _write_reordered, _read_reordered),
    "empirical": StoredKind((Empirical,), _write_empirical, _read_empirical),
    "divergence": StoredKind((Divergence,), _write_divergence, _read_divergence),
    "wasserstein": StoredKind((Wasserstein,), _write_wasserstein, _read_wasserstein),
    "moments": StoredKind((Moments,), _write_moments, _read_moments),
    "mixture": StoredKind((Mixture,), _write_mixture, _read_mixture),
    "conditional": StoredKind(
        (ConditionalSymmetric, ConditionalAsymmetric), _write_conditional, _read_conditional
    ),
}
