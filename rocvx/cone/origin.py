"""Moving a program's origin to variables that lie far from zero and have little room there.

A pressure of 2e7 ± 15 is known to a solver to eight digits, which leaves two for the 15. No change
of units mends that, so the program is solved again in the distances from the first answer.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rocvx.cone.program import Answer, ConeProgram

_FAR = 100  # a term over the rest of its row: from here on it costs a solver two of its digits
_CANCELS = 1000  # the terms of the optimum over the optimum: a solver's 1e-8 is then 1e-5 of it
_SHORT = 1e-6  # of an entry: a solver's error in it is well below this
_ROUNDED = 1e-14  # of a row's terms: what is left of a constant that the move has cancelled


def cancels(program: ConeProgram, answer: Answer, value: float) -> bool:
    """Whether `value` may be a difference of far larger terms, to judge by the multipliers."""
    if answer.z is None:
        return True
    A, x = program.A, np.abs(answer.point)
    priced = np.abs(A.data * answer.z[A.indices]) @ x[program.column]
    return bool(priced + np.abs(program.c) @ x > _CANCELS * abs(value))


def far_origin(program: ConeProgram, answer: Answer) -> np.ndarray | None:
    """A point near the answer's in its far entries, and zero in the others; None if none is far.

    An entry is far if it dwarfs the slack of each row that could hold it back, and in some row or
    in the objective it also dwarfs what the large terms leave over.
    """
    A, column, x, count = program.A, program.column, answer.point, len(program.b)
    if not cancels(program, answer, value := program.objective(x) + program.offset):
        return None
    weights, row = np.abs(A.data), A.indices
    terms, slack = weights * np.abs(x[column]), np.abs(program.b - A @ x)
    holds = program.shared | (row >= program.cones.linear)  # a mere bound may be far from binding
    has_room = holds & (_FAR * slack[row] > terms) & (slack[row] < _FAR * terms)
    is_held = ~program.integer & (np.bincount(column, has_room, len(x)) == 0)
    largest = np.zeros(count)
    np.maximum.at(largest, row, terms)
    is_large = is_held[column] & (_FAR * terms > largest[row])
    sizes = np.maximum(terms, weights * program.integer[column])
    rest = (np.bincount(row, sizes * ~is_large, count) + slack)[row]
    dwarfs = is_large & (_FAR * rest < terms) & (rest > _ROUNDED * terms)
    is_dear = is_held & (np.abs(program.c * x) > _FAR * abs(value))
    if not (is_far := is_dear | (np.bincount(column, dwarfs, len(x)) > 0)).any():
        return None
    # Stop short, each entry by another share, so that no new constant is the solver's noise.
    short = _SHORT * np.abs(x)
    np.maximum.at(short, column[dwarfs], rest[dwarfs] / weights[dwarfs])
    return np.where(is_far, x - short * np.random.default_rng(0).uniform(1, 2, len(x)), 0.0)


def moved(program: ConeProgram, origin: np.ndarray) -> ConeProgram:
    """The same program in x − origin."""
    b = program.b - program.A @ origin
    b[np.abs(b) <= _ROUNDED * (abs(program.A) @ np.abs(origin))] = 0.0
    c = program.c if program.P is None else program.c + program.P @ origin
    return replace(program, b=b, c=c, offset=program.offset + program.objective(origin))


def moved_back(answer: Answer, program: ConeProgram, origin: np.ndarray) -> Answer:
    """An answer to `moved(program, origin)`, as one to `program`."""
    x = None if answer.x is None else answer.x + origin
    bound = None if answer.bound is None else answer.bound + program.objective(origin)
    return replace(answer, x=x, bound=bound)
