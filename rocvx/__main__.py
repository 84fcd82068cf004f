"""`python -m rocvx`: the reactor design, with each cost beside its measured risk."""

import rocvx as rx

_SHARES = dict.fromkeys(["coverage", "violation", "violation_upper"], "{:.1%}".format)


def main() -> None:
    problem = rx.examples.reactor().problem
    data, test = rx.examples.reactor_data(5000), rx.examples.reactor_data(20_000, seed=1)
    print("Reactor design: least cost under uncertain yield and demands.")
    print(f"Sets are fitted to {len(data)} rows; risks are measured on {len(test)} others.")
    for title, size in (
        (
            "At equal radius, the asymmetric set is cheaper because it is riskier:",
            {"radius": [1, 2, 3]},
        ),
        ("At a certified violation of at most 5%, the comparison is fair:", {"violation": 0.05}),
    ):
        table = rx.compare(problem, data, test=test, **size).table
        print(f"\n{title}\n")
        print(table.to_string(index=False, formatters=_SHARES, float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
