"""A solved affine or split rule as JSON, and what it loads as."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import UnsupportedError
from rocvx.expressions.adjustable import Adjustable, laid_out, read_points
from rocvx.expressions.rules.affine import Formula
from rocvx.expressions.uncertain import Uncertain
from rocvx.sets.view import box_of
from rocvx.storage.values import Fields, Json, record, write_array, write_labels, write_sparse
from rocvx.tables.labels import Labels, public


@dataclass(frozen=True, eq=False, repr=False)
class SavedRule:
    """A solved affine or split rule, apart from its model. `load` returns it."""

    _name: str
    _constant: np.ndarray
    _labels: Labels
    _inputs: tuple[Uncertain, ...]
    _formulas: tuple[Formula, ...]

    def name(self) -> str:
        """The name of the `Adjustable` that was saved."""
        return self._name

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one decision."""
        return self._constant.shape

    @property
    def labels(self) -> pd.Index | Labels | None:
        """An Index for a vector, (index, columns) for a matrix, or None."""
        return public(self._labels)

    @property
    def depends_on(self) -> list[str]:
        """The names of the `Uncertain`s that it follows."""
        return [uncertain.name() for uncertain in self._inputs]

    def at(self, values: Any) -> Any:
        """The decision in one scenario, or in each row of a table.

        Parameters
        ----------
        values : number, array, Series, DataFrame or dict
            As for `Adjustable.at`. For several `Uncertain`s, `{name: values}`.

        Returns
        -------
        float, ndarray, Series or DataFrame
            Of the rule's shape; for a table, with a first axis for its rows.

        Raises
        ------
        DataError
            If `values` do not match what the rule follows.

        Examples
        --------
        >>> import cvxpy as cp, rocvx as rx, tempfile
        >>> demand = rx.Uncertain(rx.Box(1, 3))
        >>> supply = rx.Adjustable((), demand)
        >>> _ = rx.solve(cp.Problem(cp.Minimize(0), [supply == 2 * demand]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rx.save(supply, f"{folder}/supply.json")
        ...     print(round(rx.load(f"{folder}/supply.json").at(2.5), 6))
        5.0
        """
        if isinstance(values, Mapping) and any(isinstance(key, Uncertain) for key in values):
            named = {uncertain.name(): uncertain for uncertain in self._inputs}
            names = (key.name() if isinstance(key, Uncertain) else key for key in values)
            values = {
                named.get(name, name): v for name, v in zip(names, values.values(), strict=True)
            }
        elif (
            isinstance(values, Mapping) and list(values) == self.depends_on and self._is_key(values)
        ):
            values = {self._inputs[0]: next(iter(values.values()))}
        points, index, single = read_points(self._inputs, values)
        moves = sum(f.decide(table) for f, table in zip(self._formulas, points, strict=True))
        return laid_out(self._constant.ravel() + moves, self.shape, self._labels, index, single)

    def _is_key(self, values: Mapping[Any, Any]) -> bool:
        """Whether the one key names the one input, and is not the label of its one entry."""
        labels = self._inputs[0]._labels
        return len(values) == 1 and not (labels and list(labels[0]) == list(values))

    def __repr__(self) -> str:
        inputs = ", ".join(self.depends_on)
        return f"SavedRule({self.shape}, depends_on=[{inputs}], name={self._name!r})"


def write_rule(rule: Adjustable | SavedRule) -> Json:
    if isinstance(rule, Adjustable):
        constant, formulas = rule._formulas()
        parts = constant.reshape(rule.shape), rule._labels, rule._rule.inputs, tuple(formulas)
        rule = SavedRule(rule.name(), *parts)
    if len(set(rule.depends_on)) < len(rule.depends_on):
        raise UnsupportedError(
            f"`{rule.name()}` follows two Uncertains of one name, and a saved rule knows them by "
            "their names. Give each a name of its own."
        )
    inputs = [
        record(
            name=uncertain.name(),
            labels=write_labels(uncertain._labels),
            center=write_array(formula.center, uncertain.shape),
            axes=write_sparse(formula.axes),
            kinks=formula.kinks.tolist(),
            slopes=write_sparse(formula.slopes),
        )
        for uncertain, formula in zip(rule._inputs, rule._formulas, strict=True)
    ]
    return record(
        kind="rule",
        name=rule.name(),
        labels=write_labels(rule._labels),
        constant=write_array(rule._constant),
        inputs=inputs,
    )


def read_rule(fields: Fields) -> SavedRule:
    constant, inputs, formulas = fields.array("constant"), [], []
    for part in fields.children("inputs"):
        center, kinks = part.array("center"), np.array(part.counts("kinks"), np.int64)
        axes = part.sparse("axes", (None, center.size))
        if (kinks >= axes.shape[0]).any():
            raise ValueError("a kink lies on no axis")
        slopes = part.sparse("slopes", (constant.size, axes.shape[0] + len(kinks)))
        point = box_of(center, center, center.shape, part.labels(center.shape))
        inputs.append(Uncertain(point, part.get("name", str)))
        formulas.append(Formula(center.ravel(), axes, kinks, slopes))
    if not inputs:
        raise ValueError("a rule has no input")
    labels = fields.labels(constant.shape)
    return SavedRule(fields.get("name", str), constant, labels, tuple(inputs), tuple(formulas))
