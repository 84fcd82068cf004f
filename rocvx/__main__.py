"""`python -m rocvx`: two models, with each cost beside its measured risk."""

import cvxpy as cp
import numpy as np
import pandas as pd

import rocvx as rx

_SHARES = dict.fromkeys(["coverage", "violation", "violation_upper"], "{:.1%}".format)


def _show(title: str, table: pd.DataFrame) -> None:
    table = table.drop(columns="realized")
    print(f"\n{title}\n")
    print(table.to_string(index=False, formatters=_SHARES, float_format="{:.2f}".format))


def _reserve() -> None:
    errors, test = np.split(np.random.default_rng(0).lognormal(0, 0.6, (25_000, 5)) - 1, [5000])
    error = rx.Uncertain(rx.fit(errors))
    up, down = cp.Variable(5, nonneg=True), cp.Variable(5, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(up + down)), [error <= up, -error <= down])
    table = rx.compare(problem, errors, test=test, violation=0.05, axes="identity").table
    _show("Upward and downward reserve against skewed errors, certified for 5%:", table)
    saving = 1 - table["objective"].iloc[1] / table["objective"].iloc[0]
    print(f"\nAt equal risk, the asymmetric set needs {saving:.0%} less reserve.")


def _reactor() -> None:
    problem = rx.examples.reactor().problem
    data, test = rx.examples.reactor_data(5000), rx.examples.reactor_data(20_000, seed=1)
    _show(
        "The paper's reactor. At equal radius, the asymmetric set is cheaper but riskier:",
        rx.compare(problem, data, test=test, radius=[1, 2, 3]).table,
    )
    _show(
        "Its risk is one-sided, so once both are certified for 5% they cost about the same:",
        rx.compare(problem, data, test=test, violation=0.05).table,
    )


def main() -> None:
    print("Sets are fitted to 5,000 observations, and risks are measured on 20,000 others.")
    _reserve()
    _reactor()


if __name__ == "__main__":
    main()
