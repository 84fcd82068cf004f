"""A user's uncertain constraint or objective, together with the sets that it must hold over."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from rocvx._cvxpy.nodes import Guarded, rule_for
from rocvx._cvxpy.printing import as_written, quote
from rocvx._cvxpy.private import require_known_cvxpy
from rocvx._cvxpy.state import reserve_ids
from rocvx._cvxpy.trees import children, find, postorder, substitute
from rocvx.algebra.sources import Sources
from rocvx.counterpart.parser.parser import hidden_parameters
from rocvx.counterpart.parts import Expansion
from rocvx.errors import DataError, RocvxError, SetError, UnsupportedError
from rocvx.expressions.adjustable import Policies, waiting_rules
from rocvx.expressions.carried import carried_labels
from rocvx.expressions.deferred import Following, Sets, resolve
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.probability import Chance, Probability, chance_of, misplaced
from rocvx.expressions.rules.base import Rule
from rocvx.expressions.uncertain import Scattered, Uncertain, by_uncertain
from rocvx.sets.arguments import Radius
from rocvx.sets.base import UncertaintySet
from rocvx.sets.norms import NormLike
from rocvx.sets.view import conform
from rocvx.tables.labels import entry_names, listing

Objective = cp.Minimize | cp.Maximize
Item = cp.Constraint | Objective

Over = UncertaintySet | Mapping[Any, UncertaintySet]
"""One set, or a set for each of some `Uncertain`s, which may be given by name."""

_PLAIN = Inequality | NonPos | NonNeg | Equality | Zero | cp.Minimize | cp.Maximize
_REMEDIES = {
    "expcone": "Write ExpCone(x, y, z) as x + cp.rel_entr(y, z) <= 0.",
    "powcone3d": (
        "Write PowCone3D(x, y, z, a) as cp.abs(z) <= cp.geo_mean(cp.hstack([x, y]), [a, 1 - a])."
    ),
    "finiteset": "A value cannot stay in a finite set while it varies. Put a variable in it.",
}


def _largest_eigenvalues(constraint: cp.Constraint) -> cp.Expression:
    """CVXPY's `M >> 0` speaks of the symmetric part of M, or of each matrix in a stack."""
    matrix = constraint.expr
    matrices = [matrix[place] if place else matrix for place in np.ndindex(matrix.shape[:-2])]
    largest = [cp.lambda_max((one + one.T) / -2) for one in matrices]
    return cp.hstack(largest) if matrix.ndim > 2 else largest[0]


def _lengths(constraint: Any) -> cp.Expression:
    limit, vectors = constraint.args
    if vectors.ndim < 2:
        return cp.norm(cp.vec(vectors, order="F"), 2) - cp.reshape(limit, (), order="F")
    return cp.norm(vectors, 2, axis=constraint.axis) - limit


_CONES: dict[str, Callable[[cp.Constraint], cp.Expression]] = {
    "psd": _largest_eigenvalues,
    "soc": _lengths,
}


def _as_rows(item: Any) -> cp.Expression:
    """The expression that an objective optimizes, or that a constraint compares with zero."""
    if isinstance(item, _PLAIN):
        return item.expr
    if rows := rule_for(item, _CONES):
        return rows(item)
    remedy = rule_for(item, _REMEDIES) or "Write it with <= and CVXPY's atoms."
    raise UnsupportedError(
        f"`{as_written(item)}` has uncertainty in it, and robust() takes only <=, >=, ==, >>, << "
        f"and cp.SOC. {remedy}"
    )


@dataclass(frozen=True, eq=False)
class Level:
    """A service level: the chance constraint at `place`, or with `each=True` one `row` of it."""

    statement: Statement
    place: int
    text: str
    row: Hashable
    value: float

    @property
    def name(self) -> str:
        return self.text if self.row is None else f"{self.text} [{self.row}]"


@dataclass(frozen=True, eq=False)
class Statement:
    """`sign * expression` is to be at most zero, zero, or least, all over `sets`.

    With a `level`, it is some of the robust rows that stand for that service level.
    """

    item: Any
    sets: Sets
    level: Level | None = None

    @cached_property
    def expression(self) -> cp.Expression:
        if self.chance is None and any(isinstance(node, Probability) for node in self._special):
            raise misplaced(self.item)
        return _as_rows(self.item)

    @cached_property
    def chance(self) -> Chance | None:
        """The item taken apart, if it is `probability >= level`."""
        return chance_of(self.item)

    @cached_property
    def _special(self) -> list[cp.Expression]:
        """One walk finds them all. The rows of a loop may each hold the whole loop so far."""
        return find(self.item, Following | Probability | cp.Variable)

    @property
    def variables(self) -> list[cp.Variable]:
        return [node for node in self._special if isinstance(node, cp.Variable)]

    @cached_property
    def following(self) -> list[Following]:
        return [node for node in self._special if isinstance(node, Following)]

    @cached_property
    def rules(self) -> dict[Rule, bool]:
        """See `waiting_rules`."""
        return waiting_rules(self.item) if self.following else {}

    @property
    def nominals(self) -> list[Nominal]:
        return [node for node in self.following if isinstance(node, Nominal)]

    @property
    def follows_sets(self) -> bool:
        """Whether its rows, and not only their worst case, change with the sets."""
        return bool(self.rules or self.nominals)

    def resolved(self, policies: Policies) -> cp.Expression:
        """`expression`, with its nominal values and rules as they are over its sets."""
        if self.follows_sets or (policies.narrowed and self.following):
            return resolve(self.expression, self.sets, policies)
        return self.expression

    def compact(self, known: dict[tuple[cp.Expression, UncertaintySet], Scattered]) -> Statement:
        """The same rows over the nonzeros alone of any sparse sets. `known` is shared and grows."""
        sparse = {u: its_set for u, its_set in self.sets.items() if its_set._nonzeros}
        if not sparse or self.following:
            return self
        for uncertain, its_set in sparse.items():
            if (uncertain, its_set) not in known and (nonzeros := its_set._nonzeros):
                vector = Uncertain(nonzeros.values, uncertain.name())
                known[uncertain, its_set] = Scattered(vector, nonzeros.places, uncertain.shape)
        new = {u: known[u, its_set] for u, its_set in sparse.items()}
        sets = {u: its_set for u, its_set in self.sets.items() if u not in sparse}
        other = self.over(sets | {node.args[0]: node.args[0].set for node in new.values()})
        vars(other)["expression"] = substitute(self.expression, new)
        return other

    @property
    def is_cone(self) -> bool:
        """Whether the item's own duals have another shape than the rows, and so get no value."""
        return rule_for(self.item, _CONES) is not None

    @property
    def sign(self) -> int:
        return -1 if isinstance(self.item, NonNeg | cp.Maximize) else 1

    @property
    def is_equality(self) -> bool:
        return isinstance(self.item, Equality | Zero)

    @property
    def is_objective(self) -> bool:
        return isinstance(self.item, Objective)

    @property
    def name(self) -> tuple[int, int, bool]:
        """Tells it from the other statements, and is the same in a pickle."""
        return self.expression.id, self.sign, self.is_objective  # type: ignore[attr-defined]

    def over(self, sets: Sets) -> Statement:
        return replace(self, sets=sets)

    def scope(self) -> str:
        return ", ".join(f"{u.name()} in {its_set!r}" for u, its_set in self.sets.items())

    def text(self) -> str:
        return f"{describe(self.item)}  for all {self.scope()}"

    def require_separate(self, variables: Iterable[cp.Variable]) -> None:
        """Refuse a set that was written in terms of the model's own variables."""
        captured = {variable for used in self.sets.values() for variable in used._captured}
        if captured and (shared := captured.intersection(variables)):
            raise UnsupportedError(
                f"The ConvexSet uses the decision variable `{shared.pop().name()}`. A set cannot "
                "depend on decisions; give it helper variables of its own."
            )


class WorstCase(Guarded):
    """The counterpart of a statement. It remembers the statement, and reports its true value."""

    def __init__(
        self,
        statement: Statement,
        expansion: Expansion,
        sources: Sources,
        body: cp.Expression,
        side: list[cp.Constraint],
    ) -> None:
        self.statement, self._expansion, self._sources = statement, expansion, sources
        self._sign = statement.sign if statement.is_objective else 1
        super().__init__(body, side, 0 if statement.is_equality else self._sign)

    def name(self) -> str:
        return f"worst case of {quote(self.statement.expression)} over {self.statement.scope()}"

    def current_value(self) -> Any:
        try:
            worst = self._expansion.excess(self._sources.values())
        except RocvxError:
            return self.args[0].value
        return (self._sign * worst).reshape(self.shape)[()]


def is_wrapped(item: Item) -> bool:
    """Whether `item` is a result of `robust`."""
    first, *rest = item.args
    if not (isinstance(first, WorstCase) and all(a.is_constant() and a.is_zero() for a in rest)):
        return False
    return first.statement.is_objective == isinstance(item, Objective)


def statement_of(item: Item) -> Statement | None:
    """What a constraint or objective says, wrapped or not; None if it holds no uncertainty."""
    if is_wrapped(item):
        return item.args[0].statement
    uncertains = find_uncertain(item)
    if not uncertains:
        return None
    return Statement(item, {uncertain: uncertain.set for uncertain in uncertains})


def open_statement(item: Item) -> Statement | None:
    """`statement_of`, for callers that change or inspect the sets, and so must see them all."""
    if not is_wrapped(item) and find(item, WorstCase):
        raise UnsupportedError(
            f"`{describe(item)}` is built from the result of robust(), which hides its sets. "
            "Combine the plain expressions first, and wrap the whole objective or constraint."
        )
    return statement_of(item)


def find_uncertain(item: Any) -> list[Uncertain]:
    """The `Uncertain`s of a constraint or objective, in order of appearance."""
    nodes = find(item, cp.Expression)
    for node in [item, *nodes] if isinstance(item, cp.Constraint) else nodes:
        for parameter in hidden_parameters(node):
            if isinstance(parameter, Uncertain):
                raise _hidden(node, parameter)
    if sum(isinstance(n, Nominal) + bool(getattr(n, "_labels", ())) for n in nodes) > 1:
        whole = item.expr if isinstance(item, Inequality | Equality) else item
        for side in [whole] if isinstance(whole, cp.Expression) else item.args:
            carried_labels(side)
    uncertains = [node for node in nodes if isinstance(node, Uncertain)]
    centered = [u for n in nodes if isinstance(n, Nominal) for u in find_uncertain(n.written)]
    return list(dict.fromkeys(uncertains + centered)) if centered else uncertains


def _hidden(node: cp.Expression | cp.Constraint, uncertain: Uncertain) -> UnsupportedError:
    name = uncertain.name()
    if isinstance(node, cp.Variable):
        return UnsupportedError(
            f"`{quote(node)}` has `{name}` in its bounds, where rocvx cannot take a worst case. "
            f"Write that bound as a constraint, such as {quote(node)} <= {name}."
        )
    text = quote(node) if isinstance(node, cp.Expression) else type(node).__name__
    return UnsupportedError(
        f"`{text}` holds `{name}` as an exponent, an inner function or another setting, where "
        "rocvx cannot take a worst case. If you know which values of it are worst, write the "
        "constraint once for each of those numbers."
    )


def require_readable(items: Iterable[Any]) -> None:
    """Refuse a CVXPY that rocvx does not know, and a model in which CVXPY would mix things up.

    CVXPY tells variables, Parameters and constraints apart by ids, which restart in each process.
    """

    def below(node: Any) -> list[Any]:
        if node is model:
            return model
        return children(node) if isinstance(node, cp.Expression) else node.args

    require_known_cvxpy()
    model: Any = list(items)
    owners: dict[int, cp.Expression] = {}
    for part in postorder(model, below):  # one walk, since the items of a loop share most nodes
        if isinstance(part, cp.Variable | cp.Parameter | cp.Constraint):
            # A copy of a constraint that shares its duals is the same constraint.
            mark = part.dual_variables[0] if isinstance(part, cp.Constraint) else part
            if owners.setdefault(part.id, mark) is not mark:
                what = f"`{quote(part) if isinstance(part, cp.Expression) else as_written(part)}`"
                raise UnsupportedError(
                    f"{what} has the same id as another part of this model, so CVXPY would take "
                    "the two for one. One of them was unpickled. Give the loaded model new ids "
                    "with copy.deepcopy(pickle.load(file)), or load it before you make any other."
                )
    reserve_ids(max(owners, default=0) + 1)


def describe(item: Item) -> str:
    """A constraint or objective as the user wrote it, or by the label that they gave it."""
    if label := getattr(item, "label", None):
        return str(label)
    if is_wrapped(item):
        return describe(item.args[0].statement.item)
    return as_written(item)


def with_sets(
    statements: list[Statement], over: Over | None, norm: NormLike | None, radius: Radius | None
) -> list[Statement]:
    """The statements over `over`, under another norm or radius. None leaves each as it is."""
    present = {uncertain: None for statement in statements for uncertain in statement.sets}
    if over is not None and not isinstance(over, Mapping):
        if len(present) > 1:
            names = ", ".join(uncertain.name() for uncertain in present)
            raise SetError(
                f"over is one set, for several Uncertains ({names}). Pass {{uncertain: set}}."
            )
        over = dict.fromkeys(present, over)
    given: dict[cp.Expression, UncertaintySet] = {}
    for uncertain, its_set in by_uncertain(over or {}, present, "over", SetError).items():
        if not isinstance(uncertain, Uncertain):
            raise SetError(f"The keys of over must be Uncertains; got {uncertain!r}.")
        given[uncertain] = conform(its_set, uncertain.shape, uncertain._labels, "over")
    if given and not present.keys() & given.keys():
        raise SetError("over names no Uncertain that the item holds.")
    chosen = [{u: given.get(u, its_set) for u, its_set in s.sets.items()} for s in statements]
    if norm is not None or radius is not None:
        distinct: set[UncertaintySet] = {its_set for sets in chosen for its_set in sets.values()}
        adjusted = {its_set: its_set._adjusted(norm, radius) for its_set in distinct}
        if not any(adjusted.values()):
            name = "norm" if norm is not None else "radius"
            raise SetError(f"{distinct.pop()._title()} has no {name}. Pass another set as over=.")
        chosen = [{u: adjusted[old] or old for u, old in sets.items()} for sets in chosen]
    return [statement.over(sets) for statement, sets in zip(statements, chosen, strict=True)]


def row_names(expression: cp.Expression) -> list[Any]:
    """Labels, if a labelled operand reaches the rows entry by entry; else positions."""
    labels = getattr(expression, "_labels", ())
    return entry_names(expression.shape, labels or carried_labels(expression))


def find_row(expression: cp.Expression, row: Any) -> int:
    """The flat position of a row given by label, by position or by a tuple of positions."""
    names = row_names(expression)
    if isinstance(row, int | np.integer) and -len(names) <= row < len(names) and row not in names:
        return int(row) % len(names)
    for known in names, list(np.ndindex(expression.shape)):
        if row in known:
            return known.index(row)
    raise DataError(f"row must be one of {listing(names)}; got {row!r}.")
