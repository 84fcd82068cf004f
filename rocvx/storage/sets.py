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

    def set(self, given: UncertaintySet | None) -> Json:
        if given is None:
            return None
        name = next((name for name, kind in KINDS.items() if type(given) in kind.classes), None)
        if name is None:
            raise UnsupportedError(
                f"A {type(given).__name__} is a set of your own class, whose methods are code, so "
                "it cannot be saved. Describe it as an rx.Polyhedron or an rx.ConvexSet."
            )
        levels = [
            {
                "constraint": text,
                "form": form,
                "row": write_label(row),
                "level": level,
                "radius": write_number(radius),
            }
            for text, form, row, level, radius in vars(given).get("_level_radii", ())
        ]
        return record(
            kind=name,
            labels=write_labels(given._labels),
            **KINDS[name].write(self, given),
            fit=write_fit(given),
            levels=levels or None,
            windowed=given._is_windowed or None,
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

    def set(self, own: Fields) -> UncertaintySet:
        if (name := own.get("kind", str)) not in KINDS:
            raise ValueError(f"{name!r} is no kind of set")
        found = KINDS[name].read(self, own)
        read_fit(own, found)
        if "windowed" in own:
            found._is_windowed = own.get("windowed", bool)
        if "levels" in own:
            vars(found)["_level_radii"] = tuple(
                (
                    each.get("constraint", str),
                    each.get("form", str),
                    read_label(each.data.get("row")),
                    each.number("level"),
                    each.number("radius"),
                )
                for each in own.each("levels")
            )
        return found

    def optional(self, own: Fields, name: str) -> UncertaintySet | None:
        return self.set(own.inner(name)) if name in own else None

    def radius(self, own: Fields) -> float | cp.Parameter:
        if not isinstance(own.data.get("radius"), dict):
            return own.number("radius")
        given = own.inner("radius")
        if (number := given.get("parameter", int)) not in self._parameters:
            value = given.number("value") if "value" in given else None
            self._parameters[number] = cp.Parameter(
                name=given.get("name", str), nonneg=True, value=value
            )
        return self._parameters[number]


def _write_entries(given: UncertaintySet, *names: str) -> dict[str, Json]:
    """The arguments with a number for each entry: sparse, if the set was made from such."""
    if given._nonzeros:
        arguments = given._nonzeros.arguments
        return {n: write_sparse(arguments[n]) for n in names if arguments.get(n) is not None}
    return {name: write_array(getattr(given, name)) for name in names}


def _read_entries(own: Fields, *names: str) -> dict[str, Any]:
    """Those arguments, with the set's labels on the first."""
    if "columns" in own.inner(names[0]):
        first = own.sparse(names[0])
        return {name: own.sparse(name, first.shape) for name in names if name in own}
    first = own.array(names[0], infinite=True)
    rest = {name: own.array(name, infinite=True) for name in names[1:]}
    return {names[0]: attach(first, own.labels(first.shape)), **rest}


def _write_box(writer: Writer, box: Box) -> dict[str, Json]:
    return _write_entries(box, "lower", "upper")


def _read_box(reader: Reader, own: Fields) -> Box:
    sides = _read_entries(own, "lower", "upper")
    if np.shape(sides["lower"]) != np.shape(sides["upper"]):
        raise ValueError("lower and upper differ in shape")
    return Box(**sides)


def _write_symmetric(writer: Writer, given: Symmetric) -> dict[str, Json]:
    fields = _write_entries(given, "center", "scale")
    if not given._nonzeros and given._coordinates.basis is not None:
        if given.shape:
            fields["inverse"] = write_array(given._coordinates.inverse)
        else:
            fields["scale"] = write_array(abs(given.scale))
    return fields | {"norm": write_norm(given.norm), "radius": writer.radius(given.radius)}


def _read_symmetric(reader: Reader, own: Fields) -> NormSet:
    entries = _read_entries(own, "center", "scale")
    found = Symmetric(**entries, norm=read_norm(own), radius=reader.radius(own))
    return _with_matrix(found, own, "inverse")


def _write_asymmetric(writer: Writer, given: Asymmetric) -> dict[str, Json]:
    fields = _write_entries(given, "center", "up", "down")
    if not given._nonzeros and given.axes is not None:
        fields |= {"axes": write_array(given.axes), "basis": write_array(given._coordinates.basis)}
        fields["axis_labels"] = write_index(given._axis_names[0]) if given._axis_names else None
    return fields | {"norm": write_norm(given.norm), "radius": writer.radius(given.radius)}


def _read_asymmetric(reader: Reader, own: Fields) -> NormSet:
    entries = _read_entries(own, "center", "up", "down")
    axes = own.array("axes") if "axes" in own else None
    found = Asymmetric(**entries, axes=axes, norm=read_norm(own), radius=reader.radius(own))
    if "axis_labels" in own:
        found._axis_names = (own.index("axis_labels", found._size),)
    return _with_matrix(found, own, "basis")


def _with_matrix(found: NormSet, own: Fields, name: str) -> NormSet:
    """With the inverse of its matrix as it was saved. To compute it again would change digits."""
    if name in own:
        size, coordinates = found._size, found._coordinates
        if coordinates.basis is None or coordinates.basis.shape != (size, size):
            raise ValueError(f"{name} is the inverse of no matrix")
        matrix: dict[str, Any] = {name: own.array(name, (size, size))}
        found._coordinates = replace(coordinates, **matrix)
    return found


def _write_ellipsoid(writer: Writer, given: Ellipsoid) -> dict[str, Json]:
    return _write_entries(given, "center", "cov") | {"radius": writer.radius(given.radius)}


def _read_ellipsoid(reader: Reader, own: Fields) -> Ellipsoid:
    return Ellipsoid(**_read_entries(own, "center", "cov"), radius=reader.radius(own))


def _write_budget(writer: Writer, given: Budget) -> dict[str, Json]:
    sizes = {"gamma": given.gamma, "radius": writer.radius(given.radius)}
    return _write_entries(given, "center", "up", "down") | sizes


def _read_budget(reader: Reader, own: Fields) -> NormSet:
    found = Budget(**_read_entries(own, "center", "up", "down"), gamma=own.number("gamma"))
    radius = reader.radius(own)
    return found if isinstance(radius, float) and radius == 1 else found.replace(radius=radius)


def _write_polyhedron(writer: Writer, given: Polyhedron) -> dict[str, Json]:
    arrays = {"A": given._A, "b": given._b, "A_eq": given._A_eq, "b_eq": given._b_eq}
    return {name: write_array(array) for name, array in arrays.items()}


def _read_polyhedron(reader: Reader, own: Fields) -> Polyhedron:
    A, A_eq = own.array("A", (None, None)), own.array("A_eq", (None, None))
    if not len(A) + len(A_eq) and A.shape[1] > _WIDEST_WHOLE_SPACE:
        raise ValueError("a polyhedron has no row")
    found = Polyhedron(A, own.array("b", (len(A),)), A_eq, own.array("b_eq", (len(A_eq),)))
    found._labels = own.labels(found.shape)
    return found


def _write_convex(writer: Writer, given: ConvexSet) -> dict[str, Json]:
    form, cones = given._form, given._form.cones
    return {
        "shape": list(given.shape),
        "text": given._text,
        "lower": write_array(form.lower),
        "upper": write_array(form.upper),
        "A": write_sparse(form.A),
        "b": write_array(form.b),
        "equal": write_array(form.equal),
        "C": write_sparse(form.C),
        "d": write_array(form.d),
        "second_order": [int(size) for size in cones.second_order],
        "semidefinite": [int(side) for side in cones.semidefinite],
        "exponential": int(cones.exponential),
        "power": write_array(cones.power),
    }


def _read_convex(reader: Reader, own: Fields) -> ConvexSet:
    lower, shape = own.array("lower", (None,), infinite=True), own.counts("shape")
    upper = own.array("upper", lower.shape, infinite=True)
    b, d, power = (own.array(name, (None,)) for name in ("b", "d", "power"))
    A, C = own.sparse("A", (len(b), len(lower))), own.sparse("C", (len(d), len(lower)))
    lengths, sides, triples = (
        own.counts("second_order"),
        own.counts("semidefinite"),
        own.get("exponential", int),
    )
    rows = sum(lengths) + sum(side * (side + 1) // 2 for side in sides) + 3 * (triples + len(power))
    size = int(np.prod(shape, dtype=object))
    if rows != len(d) or triples < 0 or 0 in lengths + sides or not 0 < size <= len(lower):
        raise ValueError("the cones or the shape of a convex set do not match its rows")
    cones = Cones(0, 0, lengths, sides, triples, tuple(power.tolist()))
    form = ConicForm(size, lower, upper, A, b, own.array("equal", b.shape) > 0, C, d, cones)
    return ConvexSet._of_form(shape, form, own.get("text", str))


def _write_points(given: Scenarios | Sample) -> dict[str, Json]:
    index = None if given._index is None else write_index(given._index)
    return {
        "points": write_array(given._points, (len(given._points), *given.shape)),
        "index": index,
    }


def _label_points(found: Any, own: Fields) -> Any:
    """Labels go on afterwards: as the header of a table, some would be read in another way."""
    found._labels = own.labels(found.shape)
    found._index = own.index("index", len(found._points)) if "index" in own else None
    return found


def _write_scenarios(writer: Writer, given: Scenarios) -> dict[str, Json]:
    center = write_array(given._center, given.shape) if given._names_center else None
    return _write_points(given) | {"center": center}


def _read_scenarios(reader: Reader, own: Fields) -> Scenarios:
    center = own.array("center") if "center" in own else None
    return _label_points(Scenarios(own.array("points"), center=center), own)


def _write_empirical(writer: Writer, given: Sample) -> dict[str, Json]:
    return _write_points(given) | {"weights": write_array(given._weights)}


def _read_empirical(reader: Reader, own: Fields) -> Empirical:
    return _label_points(Empirical(own.array("points"), own.array("weights")), own)


def _write_divergence(writer: Writer, given: Divergence) -> dict[str, Json]:
    measure = {"radius": writer.radius(given.radius), "divergence": given.kind}
    return _write_empirical(writer, given) | measure


def _read_divergence(reader: Reader, own: Fields) -> Divergence:
    kind: Any = own.get("divergence", str)
    found = Divergence(own.array("points"), reader.radius(own), kind, weights=own.array("weights"))
    return _label_points(found, own)


def _write_wasserstein(writer: Writer, given: Wasserstein) -> dict[str, Json]:
    return _write_empirical(writer, given) | {
        "radius": writer.radius(given.radius),
        "norm": write_norm(given.norm),
        "order": write_number(given.order),
        "support": writer.set(given._given_support and _in_order(given._given_support, given)),
        "metric": writer.set(given._given_shape),
    }


def _read_wasserstein(reader: Reader, own: Fields) -> Wasserstein:
    found = Wasserstein(
        own.array("points"),
        reader.radius(own),
        order=own.number("order"),
        support=reader.optional(own, "support"),
        weights=own.array("weights"),
    )
    return _label_points(found, own).replace(
        norm=read_norm(own), shape=reader.optional(own, "metric")
    )


def _in_order(part: UncertaintySet, whole: UncertaintySet) -> UncertaintySet:
    return conform(part, whole.shape, whole._labels, "support") if part._labels else part


def _write_moments(writer: Writer, given: Moments) -> dict[str, Json]:
    if given._on_average is not None:
        raise UnsupportedError(
            "The on_average of Moments is a function, so it is code and cannot be saved. Save the "
            "Moments without it, and add it again in the program that loads them."
        )
    return {
        "mean": None if given._means else write_array(given._origin, given.shape),
        "means": writer.set(given._means),
        "cov": write_array(given._cov),
        "mad": write_array(given._mad, given.shape),
        "support": writer.set(given._support),
    }


def _read_moments(reader: Reader, own: Fields) -> Moments:
    mean: Any = reader.optional(own, "means")
    if mean is None:
        mean = attach(point := own.array("mean"), own.labels(point.shape))
    cov, mad = (own.array(name) if name in own else None for name in ("cov", "mad"))
    found = Moments(mean, cov, mad=mad, support=reader.optional(own, "support"))
    found._labels = own.labels(found.shape)
    return found


def _write_mixture(writer: Writer, given: Mixture) -> dict[str, Json]:
    limits = None
    if isinstance(given._possible, Intersection):  # whose last part is the simplex
        limits = intersect(*parts) if len(parts := given._possible._parts[:-1]) > 1 else parts[0]
    return {
        "parts": [writer.set(part) for part in given._parts],
        "events": write_index(given._events[0]) if given._events else None,
        "weights": None if limits else write_array(given._weights),
        "possible_weights": writer.set(limits),
    }


def _read_mixture(reader: Reader, own: Fields) -> Mixture:
    parts: Any = [reader.set(each) for each in own.each("parts")]
    if "events" in own:
        parts = dict(zip(own.index("events", len(parts)), parts, strict=True))
    return Mixture(parts, reader.optional(own, "possible_weights") or own.array("weights"))


def _write_intersection(writer: Writer, given: Intersection) -> dict[str, Json]:
    return {"parts": [writer.set(part) for part in given._parts]}


def _read_intersection(reader: Reader, own: Fields) -> UncertaintySet:
    first, *rest = (reader.set(each) for each in own.each("parts"))
    labels = own.labels(first.shape)
    return Intersection([conform(part, first.shape, labels, "a part") for part in (first, *rest)])


def _write_reordered(writer: Writer, given: View) -> dict[str, Json]:
    original, _ = unwrap(given)
    assert original is not given, "a scaled set never reaches the user"
    return {"set": writer.set(original)}


def _read_reordered(reader: Reader, own: Fields) -> UncertaintySet:
    original = reader.set(own.inner("set"))
    return conform(original, original.shape, own.labels(original.shape), "set")


def _write_conditional(writer: Writer, given: Conditional) -> dict[str, Json]:
    kind = "symmetric" if isinstance(given, Symmetric) else "asymmetric"
    overall = KINDS[kind].write(writer, given)
    return {
        "forecaster": write_forecaster(given._forecaster),
        "overall": record(kind=kind, labels=write_labels(given._labels), **overall),
        "errors": writer.set(given._errors.replace(radius=given.radius)),
    }


def _read_conditional(reader: Reader, own: Fields) -> Conditional:
    overall, errors = reader.set(own.inner("overall")), reader.set(own.inner("errors"))
    if not (isinstance(overall, Symmetric | Asymmetric) and isinstance(errors, NormSet)):
        raise ValueError("a set that follows a forecast must be made of norm sets")
    if overall.shape != errors.shape:
        raise ValueError("overall and errors differ in shape")
    return conditional(overall, errors, read_forecaster(own.inner("forecaster"), errors))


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
