"""Decisions that are made once some of the uncertainty is known."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, get_args

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from rocvx._cvxpy.state import Holder, next_id
from rocvx._cvxpy.trees import find
from rocvx.errors import DataError, RocvxError, UnsupportedError
from rocvx.expressions.deferred import Deferred, Following, Sets
from rocvx.expressions.labelled import LabelledArithmetic
from rocvx.expressions.masks import TimeAxis, read_masks
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.rules.affine import Affine, Formula, Frame
from rocvx.expressions.rules.base import Policy, Rule
from rocvx.expressions.rules.events import ByEvent
from rocvx.expressions.rules.exact import Exact
from rocvx.expressions.rules.lifted import Lifted
from rocvx.expressions.uncertain import Uncertain, by_uncertain
from rocvx.expressions.variable import GivenLabels, read_labels
from rocvx.sets.arguments import LabelledNumbers
from rocvx.sets.base import UncertaintySet
from rocvx.tables.labels import Labels, align, as_labelled, attach, public
from rocvx.tables.reading import Data, read_table

RuleName = Literal["affine", "split", "lifted", "exact"]
Mask: TypeAlias = (
    Literal["past", "present"] | ArrayLike | pd.DataFrame | sp.sparray | sp.spmatrix | None
)


class Adjustable(Following):
    """A wait-and-see decision: a function of uncertain values, which the solver chooses.

    Parameters
    ----------
    shape : int, tuple of int, or array-like
        As for `cp.Variable`. An Index, a list of names or a pair of them gives the entries labels,
        as for `rx.Variable`.
    depends_on : Uncertain or list of Uncertain
        What the decision may react to.
    mask : array, sparse matrix, "past" or "present", optional
        What each entry may see; by default everything. An array is boolean, of shape
        `shape + uncertain.shape`. With "past", period t sees the periods before t, and with
        "present" it sees t too. For several `Uncertain`s, give a list or a dict of masks.
    name : str, optional
        What tables and messages call it.
    time_axis : int or pair of int, default -1
        For "past" and "present", the axis of the rule along which periods run, or that and the
        axis of the `Uncertain`. Given one number, the `Uncertain`'s is its last where that fits.
        A set that was fitted with a `horizon` has its periods first, and by default the rule then
        has too, where that fits.
    rule : {"affine", "split", "lifted", "exact"}, default "affine"
        The kind of function. "affine" is intercept + slope·ξ, over any set. "split" has one
        slope for a rise along each of the set's axes and another for a fall; it needs a norm set,
        a bounded box, or an intersection with one. "lifted" is affine in ξ and in each quantity
        whose mean `Moments` bounds; over the sets of "split" it is "split". "exact" is the best
        response of any kind, over `Scenarios`, `Empirical` or `Divergence`, or in two stages over
        a bounded polyhedral set.
    by_event : bool, default False
        Whether each part of a `Mixture` has an affine rule of its own.
    integer, boolean : bool, default False
        Whether the decision is whole, or 0 or 1. It takes an exact rule over a finite set.

    Raises
    ------
    UnsupportedError
        If an argument is invalid. A rule that does not suit its set is refused by `robust` or
        `solve`, since `over=` may yet replace that set.

    Examples
    --------
    >>> import rocvx as rx
    >>> demand = rx.Uncertain(rx.Box(1, 3))
    >>> supply = Adjustable((), demand)
    >>> _ = rx.solve(cp.Problem(cp.Minimize(0), [supply == demand]))
    >>> round(supply.at(2.5), 6)
    2.5

    No affine rule can follow the distance from 2, but a split rule and an exact one do:

    >>> for rule in "affine", "split", "exact":
    ...     gap = Adjustable((), demand, rule=rule)
    ...     bounds = [gap >= demand - 2, gap >= 2 - demand]
    ...     print(f"{abs(rx.solve(cp.Problem(cp.Minimize(rx.nominal(gap)), bounds))):.2f}")
    1.00
    0.00
    0.00
    """

    _labels: Labels = ()

    def __init__(
        self,
        shape: int | Sequence[int] | GivenLabels,
        depends_on: Uncertain | Sequence[Uncertain],
        mask: Mask | Sequence[Mask] | Mapping[Uncertain, Mask] | Mapping[str, Mask] = None,
        name: str | None = None,
        *,
        time_axis: TimeAxis = -1,
        rule: RuleName = "affine",
        by_event: bool = False,
        integer: bool = False,
        boolean: bool = False,
    ) -> None:
        title = name or f"adjustable{next_id()}"
        self._several = isinstance(depends_on, list | tuple)
        inputs = _inputs(depends_on)
        attributes = {"boolean": True} if boolean else {"integer": True} if integer else {}
        _check(rule, by_event, attributes)
        sides: Any = shape
        if _is_labels(shape):
            self.__class__ = _LabelledAdjustable if type(self) is Adjustable else type(self)
            self._labels = read_labels(shape)
            sides = tuple(map(len, self._labels))
        holder = Holder(sides, name=f"{title}.nominal")
        seen, self._time_axes = read_masks(
            mask, holder.shape, inputs, self._several, time_axis, self._labels
        )
        self._rule = Rule(
            title, tuple(inputs), tuple(seen.values()), rule, bool(by_event), holder, attributes
        )
        self._affine = None
        if self._rule.is_affine:
            self._affine = Affine(self._rule, [Frame.of(uncertain.set) for uncertain in inputs])
        body = self._affine.expression if self._affine else _Unresolved(holder, *inputs, self._rule)
        super().__init__(body)

    def name(self) -> str:
        """What tables and messages call it."""
        return self._rule.title

    def __repr__(self) -> str:
        rule = self._rule
        inputs = ", ".join(uncertain.name() for uncertain in rule.inputs)
        kind = f", rule={rule.kind!r}" * (rule.kind != "affine") + ", by_event=True" * rule.by_event
        return f"Adjustable({self.shape}, depends_on=[{inputs}], name={rule.title!r}{kind})"

    def _over(self, sets: Sets, policies: Policies) -> cp.Expression:
        """The rule under its policy."""
        if narrowed := policies.narrowed.get(self._rule):
            return narrowed.expression
        return self if self._affine else policies.expression(self._rule)

    def _at_center(self, sets: Sets, policies: Policies | None) -> cp.Expression:
        """The rule at the centres of some sets."""
        rule = self._rule
        if self._affine:
            centers = [cp.Constant(sets.get(u, u.set)._center) for u in rule.inputs]
            narrowed = policies.narrowed if policies is not None else {}
            return narrowed.get(rule, self._affine).at(centers)
        if policies is not None:
            return cp.reshape(policies[rule].at_center(rule, sets), rule.shape, order="C")
        if rule.kind in ("split", "lifted"):
            try:
                return cp.reshape(choose(rule).at_center(rule, sets), rule.shape, order="C")
            except UnsupportedError:
                pass  # over= may yet bring a set that suits
        return _Unresolved(rule.holder, *rule.inputs, rule, True)

    @property
    def intercept(self) -> LabelledNumbers | None:
        """The decision of an affine rule where every uncertain value is 0. None before a solve."""
        if self._require_affine("intercept").base.value is None:
            return None
        return self.at({uncertain: np.zeros(uncertain.shape) for uncertain in self._rule.inputs})

    @property
    def slope(self) -> LabelledNumbers | dict[Uncertain, LabelledNumbers] | None:
        """The slope of an affine rule, of shape `shape + uncertain.shape`. None before a solve.

        Where `depends_on` was a list, it is a dict with a slope for each `Uncertain`.
        """
        affine = self._require_affine("slope")
        if affine.base.value is None:
            return None
        slopes = {}
        for i, uncertain in enumerate(self._rule.inputs):
            formula = affine.formula(i)
            slope = (formula.slopes @ formula.axes).toarray().reshape(self.shape + uncertain.shape)
            labelled = slope.ndim <= 2 and (self._labels or uncertain._labels)
            labels = _axes(self._labels, self.shape) + _axes(uncertain._labels, uncertain.shape)
            slopes[uncertain] = attach(slope, labels if labelled else ())
        return slopes if self._several else slopes.popitem()[1]

    def _formulas(self) -> tuple[np.ndarray, list[Formula]]:
        """A solved affine or split rule, flattened: a constant, and a formula for each input."""
        rule = self._rule
        if self._affine and self._affine.base.value is not None:
            formulas = [self._affine.formula(i) for i in range(len(rule.inputs))]
            return np.ravel(self._affine.base.value), formulas
        solved = rule.require_solved()
        policy = solved.policy
        if not isinstance(policy, Lifted) or (parts := policy.formulas(solved.values)) is None:
            raise rule.refuse(
                "and only an affine or a split rule is a formula in numbers alone. Save the sets, "
                "and solve the model where the rule is needed."
            )
        return solved.values["base"], parts

    def _require_affine(self, what: str) -> Affine:
        if self._affine is None:
            raise _NotAffine(*self._rule.refuse(f"so it has no one {what}. Use .at(values).").args)
        return self._affine

    def at(self, values: Data, *, event: Hashable | Iterable[Hashable] = None) -> LabelledNumbers:
        """The solved decision in one scenario, or in each row of a table.

        An exact rule of two stages solves its second stage, with the first stage as it was solved.

        Parameters
        ----------
        values : number, array, Series, DataFrame or dict
            One value of the `Uncertain`, or a table with one in each row. For several
            `Uncertain`s, `{uncertain: values}`.
        event : name or position of an event, or a list of them, optional
            With `by_event=True`, the event that occurred. By default it is the one whose part of
            the `Mixture` holds the value, and among several or none, whose centre is nearest.

        Returns
        -------
        float, ndarray, Series or DataFrame
            Of the rule's shape; for a table, with a first axis for its rows. A row in which an
            exact rule has no feasible response is NaN, with a warning.

        Raises
        ------
        RocvxError
            If the model has not been solved.
        DataError
            If `values` do not match the `Uncertain`s, leave an exact rule's scenario tree, or are
            a single scenario in which it has no feasible response.

        Examples
        --------
        >>> import rocvx as rx
        >>> demand = rx.Uncertain(rx.Box(0, 10))
        >>> extra = Adjustable((), demand, rule="exact")
        >>> _ = rx.solve(cp.Problem(cp.Minimize(extra), [extra >= demand - 4, extra >= 0]))
        >>> extra.at([2, 7]).round(4).tolist()
        [0.0, 3.0]
        """
        rule = self._rule
        if rule.holder.value is None:
            raise RocvxError(f"`{rule.title}` has no value: solve the model first.")
        if event is not None and not rule.by_event:
            raise DataError(f"`{rule.title}` takes no event, since it has no by_event=True.")
        points, index, single = read_points(rule.inputs, values)
        if self._affine:
            base, formulas = self._formulas()
            decisions = base + sum(map(Formula.decide, formulas, points))
        else:
            named = {"event": event} if rule.by_event else {}
            decisions = rule.require_solved().policy.decide(rule, points, **named)
        return laid_out(decisions, self.shape, self._labels, index, single)


def choose(
    rule: Rule, sets: list[list[UncertaintySet]] | None = None, centered: bool = False
) -> Policy:
    """The policy over the sets that each input is used with; by default, the declared ones."""
    sets = sets or [[uncertain.set] for uncertain in rule.inputs]
    if rule.by_event:
        return ByEvent.over(rule, sets)
    return (Exact if rule.kind == "exact" else Lifted).over(rule, sets, centered)


class Policies(dict[Rule, Policy]):
    """The policy of each rule of one model that is not plainly affine.

    Attributes
    ----------
    leaves : list
        The model's variables and Parameters.
    narrowed : dict
        The affine rules that see something which the model's sets leave constant, or tie to what
        else they see; each without those slopes.
    """

    def __init__(self) -> None:
        super().__init__()
        self.leaves: list[cp.Variable | cp.Parameter] = []
        self.narrowed: dict[Rule, Affine] = {}
        self._expressions: dict[Rule, cp.Expression] = {}

    def expression(self, rule: Rule) -> cp.Expression:
        """One node for all the uses of a rule, so that it is parsed once."""
        if rule not in self._expressions:
            flat = self[rule].expression(rule, self)
            self._expressions[rule] = cp.reshape(flat, rule.shape, order="C")
        return self._expressions[rule]


def waiting_rules(item: Any) -> dict[Rule, bool]:
    """The rules in an item whose policy waits for the sets, and whether `nominal` holds each."""
    rules: dict[Rule, bool] = {}
    for node in find(item, Following):
        if isinstance(node, Nominal):
            rules |= dict.fromkeys(waiting_rules(node.written), True)
        elif isinstance(node, Adjustable) and not node._rule.is_affine:
            rules.setdefault(node._rule, False)
    return rules


class _LabelledAdjustable(LabelledArithmetic, Adjustable):
    """A rule whose entries have labels."""

    @property
    def labels(self) -> pd.Index | Labels | None:
        """An Index for a vector, or (index, columns) for a matrix."""
        return public(self._labels)


class _NotAffine(UnsupportedError, AttributeError):
    """An AttributeError too, so that `hasattr` and tools that list attributes carry on."""


class _Unresolved(Deferred):
    """A rule whose policy waits for the sets. Its holder makes CVXPY treat it as a variable."""

    def __init__(self, *args: Any) -> None:
        self._at_center = args[-1] is True
        *leaves, self._rule = args[:-1] if self._at_center else args
        super().__init__(*(leaves[:1] if self._at_center else leaves))

    def get_data(self) -> Any:
        return [self._rule, True] if self._at_center else [self._rule]

    def name(self) -> str:
        return self._rule.title

    def realize(self, inputs: list[np.ndarray]) -> np.ndarray:
        rule = self._rule
        points = inputs[1:] or [uncertain.set._center[None] for uncertain in rule.inputs]
        return rule.require_solved().policy.decide(rule, points)

    def numeric(self, values: list) -> np.ndarray:
        return self.realize([np.reshape(value, (1, -1)) for value in values]).reshape(self.shape)

    def graph_implementation(self, *args: Any, **kwargs: Any) -> Any:
        raise self._rule.refuse(
            "and CVXPY cannot solve for it as it stands. Use rx.solve, or pass every constraint "
            "and objective that holds it through rx.robust."
        )


def _is_labels(shape: object) -> bool:
    """Whether `shape` names the entries. A list of integers is a shape, as in CVXPY."""
    if isinstance(shape, pd.Index | pd.Series | range):
        return True
    sides = shape if isinstance(shape, list | tuple | np.ndarray) and np.iterable(shape) else ()
    return not all(isinstance(side, int | np.number | float) for side in sides)


def _axes(labels: Labels, shape: tuple[int, ...]) -> Labels:
    return labels or tuple(pd.RangeIndex(side) for side in shape)


def _inputs(depends_on: Any) -> list[Uncertain]:
    inputs = list(depends_on) if isinstance(depends_on, list | tuple) else [depends_on]
    if not inputs or not all(isinstance(given, Uncertain) for given in inputs):
        raise UnsupportedError(
            "depends_on must be an Uncertain or a list of them. To see only some entries, "
            "pass the whole Uncertain and a mask."
        )
    if len(set(inputs)) < len(inputs):
        raise UnsupportedError("depends_on lists the same Uncertain twice.")
    return inputs


def _check(rule: object, by_event: bool, attributes: dict[str, bool]) -> None:
    if not isinstance(rule, str) or rule not in get_args(RuleName):
        raise UnsupportedError(
            f'rule must be "affine", "split", "lifted" or "exact"; got {rule!r}.'
        )
    if by_event and rule != "affine":
        raise UnsupportedError(
            f'by_event=True gives each event an affine rule, so it cannot go with rule="{rule}". '
            "Drop one of the two."
        )
    if attributes and rule != "exact":
        raise UnsupportedError(
            f'A rule that is {rule} cannot stay whole as its input varies. Use rule="exact" over '
            "rx.Scenarios, or decide the integers beforehand, as a cp.Variable."
        )


def read_points(
    inputs: Sequence[Uncertain], values: Data
) -> tuple[list[np.ndarray], pd.Index | None, bool]:
    """A table for each input, the index of their rows, and whether they were one scenario."""
    names = {uncertain.name() for uncertain in inputs}
    keys = list(values) if isinstance(values, Mapping) else []
    by_name = len(inputs) > 1 and keys and all(key in names for key in keys)
    if by_name or any(isinstance(key, Uncertain) for key in keys):
        values = by_uncertain(values, inputs, "values")
    elif len(inputs) > 1:
        raise DataError("values must be {uncertain: values}, since the rule sees several.")
    else:
        values = {inputs[0]: as_labelled(values) if isinstance(values, Mapping) else values}
    points, index, counts = [], None, set()
    for uncertain in inputs:
        if uncertain not in values:
            raise DataError(f"values has nothing for `{uncertain.name()}`.")
        given = values[uncertain]
        if single := np.shape(given) == uncertain.shape:
            given = np.asarray(align(given, uncertain._labels, "values"))[None]
        elif np.ndim(given) == uncertain.ndim == 1 < uncertain.size:
            align(given, uncertain._labels, "values")  # names the labels that are missing
        table = read_table(given, what="values")
        table = table.matched(uncertain.shape, uncertain._labels, "values")
        if not single:
            counts.add(len(table))
            index = table.index if index is None else index
        if len(counts) > 1 or not (table.index is None or table.index.equals(index)):
            raise DataError("The tables in values must have the same rows, in the same order.")
        points.append(table.values)
    count = max(counts, default=1)
    return [np.broadcast_to(p, (count, p.shape[1])) for p in points], index, not counts


def laid_out(
    decisions: np.ndarray,
    shape: tuple[int, ...],
    labels: Labels,
    index: pd.Index | None,
    single: bool,
) -> LabelledNumbers:
    """A rule's flattened decisions as `at` gives them, for what `read_points` read."""
    if single:
        return attach(decisions.reshape(shape), labels)
    if len(shape) > 1 or (index is None and not labels):
        return decisions.reshape(-1, *shape)
    index = pd.RangeIndex(len(decisions)) if index is None else index
    return attach(decisions.reshape(-1, *shape), (index, *labels))
