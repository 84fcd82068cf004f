"""Moving a program's origin to variables that lie far from zero and have little room there.

A pressure of 2e7 ± 15 is known to a solver to eight digits, which leaves two for the 15. No change
of units mends that, so the program is solved again in the distances from the first answer.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rocvx.cone.program import Answer, ConeProgram

_FAR = 100  # a term over the rest of its row: from here on it costs a solver two of its digits
_FAR_FOR_INTEGERS = 10_000  # the same for a search that ends at vertices, and is dear to repeat
_ROUNDED = 1e-14  # of a row's terms: what is left of a constant that the move has cancelled


def far_origin(program: ConeProgram, answer: Answer) -> np.ndarray | None:
    """A point near the answer's in its far entries, and zero in the others; None if none is far.

    An entry is far if it dwarfs the slack of each row that could hold it back, and in some row or
    in the objective it also dwarfs what the large terms leave over.
    """
    A, column, x, count = program.A, program.column, answer.point, len(program.b)
    weights, row, paid = np.abs(A.data), A.indices, np.abs(program.c * x)
    terms, value = weights * np.abs(x[column]), abs(program.objective(x) + program.offset)
    far = _FAR_FOR_INTEGERS if program.is_mixed_integer else _FAR
    if answer.z is not None and np.abs(answer.z[row]) @ terms + paid.sum() <= 10 * far * value:
        return None  # by the multipliers, the optimum is no small difference of large terms
    slack = np.abs(program.b - A @ x)
    has_room = program.shared & (far * slack[row] > terms) & (slack[row] < far * terms)
    is_held = ~program.integer & (np.bincount(column, has_room, len(x)) == 0)
    largest = np.zeros(count)
    np.maximum.at(largest, row, terms)
    is_large = is_held[column] & (far * terms > largest[row])
    sizes = np.maximum(terms, weights * program.integer[column])
    rest = (np.bincount(row, sizes * ~is_large, count) + slack)[row]
    dwarfs = is_large & (far * rest < terms) & (rest > _ROUNDED * terms)
    is_far = (np.bincount(column, dwarfs, len(x)) > 0) | (is_held & (paid > far * value))
    if not is_far.any():
        return None
    # Stop short by the size of the rest, so that the new constants are of that size and not noise.
    short = np.zeros(len(x))
    np.maximum.at(short, column[dwarfs], rest[dwarfs] / weights[dwarfs])
    return np.where(is_far, x - short, 0.0)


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
