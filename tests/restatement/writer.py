"""Writing one model in many ways.

A model is written once, at unit scale and with its entries in order. Each method of `Writer` gives
it an expression of that kind, which is made of leaves in other units, places and label orders.
"""

import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

import rocvx as rx
from rocvx.sets.view import stretched

LEAST, MOST = -6, 10  # the powers of ten that a unit lies between
FARTHEST = 7  # the power of ten of the widths by which an origin moves
CONSTANT = "constant"  # the label of an added entry that cannot move


class Writer:
    """`ways` are names from `judge.WAYS`. An axis is a list of labels, in the model's order."""

    def __init__(self, ways, seed):
        self.ways, self._seed, self._streams = frozenset(ways), seed, {}
        self.over, self.parameters = {}, []
        self.objective_unit = float(self.unit(()))

    def __contains__(self, way):
        return way in self.ways

    def rng(self, way):
        """Each way has random numbers of its own, so that dropping one leaves the others alone."""
        return self._streams.setdefault(way, np.random.default_rng([self._seed, *way.encode()]))

    def unit(self, shape):
        """One unit for each entry, or one for all of them, or now and then none."""
        if "units" not in self:
            return np.ones(shape)
        kind = self.rng("units").choice(["each", "all", "none"], p=[0.5, 0.35, 0.15])
        powers = self.rng("units").uniform(LEAST, MOST, shape if kind == "each" else ())
        return np.ones(shape) * 10.0 ** (powers * (kind != "none"))

    def origin(self, way, shape):
        """In widths."""
        sizes = 10.0 ** self.rng(way).uniform(2, FARTHEST, shape)
        return sizes * self.rng(way).choice([-1, 1], shape) * (way in self)

    def order(self, axis):
        return list(self.rng("labels").permutation(axis)) if "labels" in self else list(axis)

    def table(self, values, *axes):
        """An array, or with labels a table in an order of its own. An axis of None has none."""
        if "labels" not in self or not axes:
            return np.array(values, dtype=np.asarray(values).dtype)
        table = pd.Series(values, *axes) if len(axes) == 1 else pd.DataFrame(values, *axes)
        return table.loc[self._place([slice(None) if a is None else self.order(a) for a in axes])]

    @staticmethod
    def _place(keys):
        return keys[0] if len(keys) == 1 else tuple(keys)

    def ordered(self, expression, *axes):
        """In the model's order, for CVXPY's own functions, which go by position."""
        return expression.loc[self._place(axes)] if "labels" in self else expression

    def times(self, left, right):
        """Entry by entry."""
        return left * right if "labels" in self else cp.multiply(left, right)

    def number(self, value):
        """A number that is not negative."""
        if "parameters" not in self:
            return value
        return self.parameter(value)

    def parameter(self, value):
        self.parameters.append(cp.Parameter(nonneg=True, value=value))
        return self.parameters[-1]

    def _shape(self, axes):
        if "labels" in self and axes:
            return self._place([self.order(axis) for axis in axes])
        return tuple(map(len, axes))

    def _standard(self, leaf, unit, origin, axes):
        if np.any(unit != 1):
            leaf = self.times(leaf, self.table(1 / unit, *axes)) if axes else leaf / unit
        return leaf - self.table(origin, *axes) if np.any(origin) else leaf

    def variable(self, *axes, **attributes):
        """An integer keeps its unit, and a variable with a sign its origin."""
        shape = tuple(map(len, axes))
        unit = np.ones(shape) if attributes.keys() - {"nonneg"} else self.unit(shape)
        origin = self.origin("far decisions", shape) * (not attributes)
        kind = rx.Variable if "labels" in self and axes else cp.Variable
        return self._standard(kind(self._shape(axes), **attributes), unit, origin, axes)

    def uncertain(self, make, traits, *axes):
        """The `Space` of a new `Uncertain`, whose set is `make(space)`."""
        space = Space(self, axes, "constant column" in self and "open" not in traits)
        own = make(space)
        if "saved and loaded" in self:
            with tempfile.TemporaryDirectory() as folder:
                rx.save(own, path := Path(folder) / "set.json")
                own = rx.load(path)
        if "scaled and back" in self:  # as flexibility and sensitivity scale it
            factors = self.rng("scaled and back").choice([0.5, 1, 4], own.shape).ravel()
            own = stretched(stretched(own, factors), 1 / factors)
        if "as a support" in self and "ambiguous" not in traits and len(axes) == 1:
            own = rx.Moments(own.center, support=own)
        if "over" in self:
            other = Space(self, axes, space.padded, like=space).fixed(space.is_fixed)
            space.leaf = rx.Uncertain(rx.Box(other.point(-7), other.point(5)))
            self.over[space.leaf] = own
        else:
            space.leaf = rx.Uncertain(own)
        return space

    def rule(self, axis, spaces, seen=None, named=None, **options):
        """`seen` says what each entry sees of the first space. `named` is a word for the same."""
        order, leaves = self.order(axis), [space.leaf for space in spaces]
        masks = None
        if seen is not None:
            plain = named and "labels" not in self and not spaces[0].padded
            masks = [named if plain else spaces[0].mask(seen, axis, order)]
            masks += [np.ones((len(axis), leaf.size), dtype=bool) for leaf in leaves[1:]]
        rule = rx.Adjustable(order if "labels" in self else len(axis), leaves, masks, **options)
        whole = options.get("integer")
        unit = np.ones(len(axis)) if whole else self.unit(len(axis))
        origin = self.origin("far decisions", len(axis)) * (not whole)
        return self._standard(rule, unit, origin, [axis])

    def at_most(self, left, right, *axes):
        """A list of constraints."""
        return self._rows(left, right, axes, lambda a, b: a <= b)

    def equal(self, left, right, *axes):
        return self._rows(left, right, axes, lambda a, b: a == b)

    def _rows(self, left, right, axes, compare):
        if "rearranged" in self:
            left, right = [(-right, -left), (left - right, 0), (0, right - left)][
                self.rng("rearranged").integers(3)
            ]
        if "units" in self:
            unit = self.unit(tuple(map(len, axes)))
            left, right = (self._in_unit(side, unit, axes) for side in (left, right))
        if "loops" in self and len(axes) == 1:
            excess = self.ordered(left - right, *axes)
            return [compare(excess[i], 0) for i in range(excess.size)]
        return [compare(left, right)]

    def _in_unit(self, side, unit, axes):
        """Each side of a vector row is a vector or a plain number."""
        if axes and isinstance(side, cp.Expression):
            return self.times(side, self.table(unit, *axes))
        return side * (self.table(unit, *axes) if axes else float(unit))

    def problem(self, cost, rows):
        cost = self.objective_unit * cost
        if "rearranged" in self:
            rows = [rows[i] for i in self.rng("rearranged").permutation(len(rows))]
        return cp.Problem(cp.Maximize(-cost) if "maximize" in self else cp.Minimize(cost), rows)


class Space:
    """The coordinates of one `Uncertain`, which is unit * (origin + z), and perhaps a constant.

    The methods turn the numbers that describe a set of z into those of the `Uncertain`'s set.
    """

    def __init__(self, writer, axes, padded, like=None):
        self.writer, self.axes, self.padded = writer, axes, padded and len(axes) == 1
        self.size = len(axes[0])
        self.all = [[*axes[0], CONSTANT]] if self.padded else axes
        shape = tuple(map(len, self.all))
        self.unit = like.unit if like else writer.unit(shape)
        self.origin = like.origin if like else writer.origin("far sets", shape)
        if self.padded and not like:
            self.origin[-1] += writer.rng("constant column").choice([0, 0.1, 1 / 3, 1e3 / 7])
        self.leaf, self.is_fixed = None, False

    def fixed(self, is_fixed=True):
        """Keep the entries in order and without labels, as a `ConvexSet` must."""
        self.is_fixed = is_fixed
        return self

    def _table(self, values, *axes):
        return np.array(values) if self.is_fixed else self.writer.table(values, *axes)

    def pad(self, values, *axes, fill=0):
        """With a last entry for the constant along these axes of an array."""
        widths = [(0, int(self.padded and axis in axes)) for axis in range(np.ndim(values))]
        return np.pad(values, widths, constant_values=fill)

    def _whole(self, values):
        return self.pad(np.broadcast_to(values, tuple(map(len, self.axes))), 0)

    def point(self, values):
        return self._table(self.unit * (self.origin + self._whole(values)), *self.all)

    def width(self, values):
        return self._table(self.unit * self._whole(values), *self.all)

    def points(self, rows):
        return self._table(self.unit * (self.origin + self.pad(rows, 1)), None, *self.all)

    def scale(self, matrix):
        return self._table(self.unit[:, None] * self.pad(matrix, 0), *self.all, None)

    def covariance(self, matrix):
        whole = np.outer(self.unit, self.unit) * self.pad(matrix, 0, 1)
        return self._table(whole, *self.all, *self.all)

    def directions(self, axes):
        """The `axes` of an asymmetric set."""
        whole = self.pad(axes, 0, 1)
        if self.padded:
            whole[-1, -1] = 1
        return self._table(whole / self.unit[:, None], *self.all, None)

    def faces(self, A, b):
        """The arguments of a `Polyhedron`."""
        if "zeros" in self.writer:
            A, b = np.vstack([A, np.zeros(self.size), A[0]]), np.r_[b, 0, b[0]]
        A = self.pad(A, 1)
        arguments = [self._table(A / self.unit, None, *self.all), b + A @ self.origin]
        if self.padded:
            last = np.eye(self.size + 1)[-1:]
            arguments += [self._table(last / self.unit, None, *self.all), self.origin[-1:]]
        return arguments

    def convex(self, holds):
        """The `ConvexSet` of the z for which `holds(z)`."""

        def constraints(leaf):
            z = cp.multiply(1 / self.unit, leaf) - self.origin
            return [*holds(z[: self.size]), *[z[-1] == 0] * self.padded]

        self.fixed()
        return rx.ConvexSet(len(self.unit), constraints)

    def mask(self, seen, axis, order):
        seen = self.pad(seen, 1, fill=True)
        if self.is_fixed:
            return seen[[axis.index(label) for label in order]]
        return self.writer.table(seen, axis, *self.all)

    @property
    def z(self):
        """The expression at unit scale. The constant entry adds nothing to it."""
        writer, leaf = self.writer, self.leaf
        if self.is_fixed and "labels" in writer:
            leaf = leaf + pd.Series(0.0, *self.all)
        z = writer._standard(leaf, self.unit, self.origin, self.all)
        if not self.padded:
            return z
        return z.loc[writer.order(self.axes[0])] if "labels" in writer else z[:-1]
