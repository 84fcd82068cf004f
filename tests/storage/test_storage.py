import datetime
import hashlib
import json
import os
import pickle
import tracemalloc
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.storage.sets import KINDS
from tests.definitions import CASES, SIZE
from tests.storage.items import CENTER, DATA, FEATURES, ITEMS, NAMES, numbers

RELEASED = Path(__file__).parent.parent / "released" / "saved-1"


@cache
def made(name):
    return ITEMS[name]()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "item.json"


@pytest.fixture
def again(path):
    def saved_and_loaded(item):
        rx.save(item, path)
        return rx.load(path)

    return saved_and_loaded


@pytest.mark.parametrize("name", ITEMS)
def test_every_kind_comes_back_with_every_digit(name, again, path):
    item = made(name)
    loaded, text = again(item), path.read_text()
    assert numbers(name, loaded) == numbers(name, item)
    if not isinstance(item, rx.Adjustable):
        assert type(loaded) is type(item) and repr(loaded) == repr(item)
    rx.save(pickle.loads(pickle.dumps(loaded)), path)
    assert path.read_text() == text


@pytest.mark.parametrize("name", ITEMS)
def test_a_released_file_gives_the_numbers_that_it_always_did(name):
    expected = json.loads((RELEASED / "numbers.txt").read_text())[name]
    found = numbers(name, rx.load(RELEASED / f"{name}.json"))
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_every_kind_has_a_released_file_and_a_line_in_the_manual():
    files = "".join(each.read_text() for each in RELEASED.glob("*.json"))
    manual = (RELEASED.parents[2] / "docs" / "saving.md").read_text("utf-8")
    for kind in [*KINDS, "rule", "dict"]:
        assert f'"kind":"{kind}"' in files and f"| `{kind}` |" in manual


def test_every_set_keeps_its_support(again, rng):
    sets = {name: make(rng).set for name, make in CASES.items()}
    sets |= {"number": rx.Symmetric.from_matrix(3, -2), "cube": rx.Box(np.zeros((1, 3, 1)), 1)}
    y = rng.normal(size=SIZE)
    for name, loaded in again(sets).items():
        way = y.reshape(loaded.shape) if loaded.shape else y[0]
        assert loaded.support(way) == sets[name].support(way), name


DATES = pd.date_range("2024-10-27", periods=3, freq="90min", name="when")
LABELS = {
    "text": pd.Index(["α", 'a "b"', "\n"], name=("x", 1)),
    "integers": pd.Index([2**62 + 1, -5, 0]),
    "small integers": pd.Index([3, 1, 2], dtype="uint8"),
    "range": pd.RangeIndex(9, 0, -3),
    "floats": pd.Index([0.1, np.inf, np.nan]),
    "dates": DATES,
    "nanoseconds": pd.DatetimeIndex([1, 2, 10**18 + 1]),
    "zone": DATES.tz_localize("UTC").tz_convert("Europe/Berlin"),
    "offset": DATES.tz_localize(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "periods": pd.period_range("2024-01", periods=3, freq="M"),
    "durations": pd.to_timedelta([1, 2, 3], unit="h"),
    "intervals": pd.interval_range(0, 3, closed="left"),
    "categories": pd.CategoricalIndex(list("cab"), list("abcd"), ordered=True, name="grade"),
    "levels": pd.MultiIndex.from_arrays([DATES.tz_localize("UTC"), [1, 1, 2]], names=["t", None]),
    "mixed": pd.Index([datetime.date(2024, 1, 2), (1, "a", DATES[0]), None], tupleize_cols=False),
    "numerals": pd.Index([1, "1", datetime.time(6, 30)]),
    "nullable": pd.Index([1, None, 3], dtype="Int64"),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_keep_their_values_and_types(name, again):
    labels = LABELS[name]
    matrix = pd.DataFrame(np.eye(3), labels, labels[::-1])
    vector, table = again(
        {"v": rx.Budget(matrix.iloc[:, 0], 1, gamma=1), "m": rx.Box(matrix, 2)}
    ).values()
    pd.testing.assert_index_equal(vector.labels, labels, exact=True)
    pd.testing.assert_frame_equal(table.lower, matrix)


def test_observations_keep_their_index_and_a_zone_may_come_from_dateutil(again):
    table = DATA.iloc[:4].tz_convert("dateutil/Europe/Berlin")
    loaded = again(rx.Wasserstein(table, 1))
    pd.testing.assert_frame_equal(loaded.points, DATA.iloc[:4], check_freq=False)


def test_a_loaded_set_is_refitted_as_the_original_is(again):
    def tuned(given):
        stock = cp.Variable(3)
        problem = cp.Problem(cp.Minimize(cp.sum(stock)), [rx.Uncertain(given) <= stock])
        return rx.backtest(problem, DATA.iloc[:45], 0.2, start=40).table

    fitted = rx.fit(DATA, "symmetric", axes="identity", spread="range") & rx.Box(0, 12)
    pd.testing.assert_frame_equal(tuned(again(fitted)), tuned(fitted))


def test_a_shared_parameter_is_shared_again_and_an_uncertain_is_saved_by_name(again):
    radius = cp.Parameter(nonneg=True, value=2.0, name="size")
    first, second = (rx.Symmetric(center, 1, radius=radius) for center in (0, 5))
    loaded = again({rx.Uncertain(first, "a"): first, "b": second & rx.Box(0, 99)})
    assert [loaded[key].support(1) for key in "ab"] == pytest.approx([2, 7])
    loaded["a"].radius.value = 3
    assert loaded["b"].support(1) == pytest.approx(8) and radius.value == 2


def test_a_loaded_rule_takes_what_the_rule_took(again):
    demand = rx.Uncertain(rx.Box(CENTER, CENTER + 1), "demand")
    supply = rx.Adjustable(NAMES, demand, mask=np.eye(3, dtype=bool))
    rx.solve(cp.Problem(cp.Minimize(0), [supply == 2 * demand]))
    loaded, row = again(supply), CENTER[::-1]
    for values in row, dict(row), {demand: row}, {"demand": row}:
        pd.testing.assert_series_equal(loaded.at(values), supply.at(row), check_exact=True)
    pd.testing.assert_frame_equal(loaded.at(DATA), supply.at(DATA), check_exact=True)
    with pytest.raises(rx.DataError, match="east"):
        loaded.at(CENTER.rename({"east": "west"}))
    with pytest.raises(rx.DataError, match="east"):
        loaded.at(CENTER.drop("east"))


def test_a_loaded_set_takes_a_dict_as_a_rule_does(again):
    loaded = again(rx.Box(0, pd.Series({"north": 5, "south": 1})))
    assert loaded.contains({"south": 1, "north": 4}) is True
    assert loaded.contains({"south": 4, "north": 1}) is False
    assert list(loaded.contains({"south": [1, 4], "north": [4, 1]})) == [True, False]
    with pytest.raises(rx.DataError, match="south"):
        loaded.contains({"north": 4})


class Mine(rx.Box):
    pass


def exact_rule():
    demand = rx.Uncertain(rx.Scenarios([1, 2]))
    y = rx.Adjustable((), demand, rule="exact")
    rx.solve(cp.Problem(cp.Minimize(y), [y >= demand]))
    return y


def with_predictor():
    from sklearn.linear_model import LinearRegression

    return rx.fit(DATA, features=FEATURES, predictor=LinearRegression())


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: {"ok": rx.Box(0, 1), "mine": Mine(0, 1)}, "Mine is a set of your own"),
        (lambda: rx.Moments(0, on_average=lambda z: [cp.abs(z) <= 1]), "on_average"),
        (with_predictor, "predictor.*forecast="),
        (exact_rule, 'rule="exact".*Save the sets'),
        (lambda: rx.Adjustable((), rx.Uncertain(rx.Box(0, 1))), "solve the model first"),
        (lambda: rx.Uncertain(rx.Box(0, 1)), r"got Uncertain. Save its \.set"),
        (lambda: rx.Box(pd.Series({frozenset(): 0}), 1), "frozenset"),
        (lambda: "item.json", "comes first"),
    ],
)
def test_what_cannot_be_saved_is_named_and_leaves_the_old_file(make, words, path):
    rx.save(rx.Box(4, 6), path)
    with pytest.raises(rx.RocvxError, match=words):
        rx.save(make(), path)
    assert rx.load(path).upper == 6 and list(path.parent.iterdir()) == [path]


def test_a_save_that_fails_halfway_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    rx.save(rx.Box(4, 6), path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*item\.json"):
        rx.save(rx.Box(0, 1), path)
    assert rx.load(path).upper == 6 and list(path.parent.iterdir()) == [path]


def test_a_file_keeps_its_permissions_and_a_link_stays_one(path):
    rx.save(rx.Box(4, 6), path)
    path.chmod(0o640)
    (link := path.with_name("latest.json")).symlink_to(path)
    rx.save(rx.Box(0, 1), link)
    assert link.is_symlink() and rx.load(path).upper == 1 and path.stat().st_mode & 0o777 == 0o640


def test_a_damaged_or_newer_file_is_refused_by_name(path):
    rx.save(rx.Box(4, 6.5), path)
    text = path.read_text()
    for changed, words in [
        *((text[:end], "damaged") for end in range(0, len(text) - 1, 7)),
        (text.replace("6.5", "6.4"), "edited"),
        (text.replace('"version":1', '"version":2'), "version 2.*newer"),
        (text.replace("6.5", "NaN"), "damaged"),
        ('["rocvx",' + "[" * 10**5, "damaged"),
        ("day,load\n1,2\n", "not a file that rx.save wrote"),
    ]:
        path.write_text(changed)
        with pytest.raises(rx.DataError, match=rf"item\.json.*{words}"):
            rx.load(path)
    path.write_bytes(json.dumps(json.loads(text), indent=2).replace("\n", "\r\n").encode())
    assert rx.load(path).upper == 6.5


def places(node):
    """Each container of a JSON value with each of its keys; of a list, the first alone."""
    for key in (
        node if isinstance(node, dict) else [0][: len(node)] if isinstance(node, list) else []
    ):
        yield node, key
        yield from places(node[key])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["sparse", "polyhedron", "convex", "mixture", "forecast", "split"])
def test_a_wrong_field_under_a_right_checksum_gives_no_other_error_and_takes_no_memory(
    name, path, rng
):
    whole, refused = json.loads((RELEASED / f"{name}.json").read_text()), 0
    found = list(places(whole["item"]))
    tracemalloc.start()
    try:
        for place in rng.permutation(len(found))[:25]:
            (node, key), wrong = found[place], [10**12, "os.system", [10**9, 10**9], {}, -1]
            right, node[key] = node[key], wrong[rng.integers(len(wrong))]
            text = json.dumps(whole["item"], sort_keys=True, separators=(",", ":"))
            path.write_text(
                json.dumps(whole | {"sha256": hashlib.sha256(text.encode()).hexdigest()})
            )
            node[key] = right
            try:
                rx.load(path)
            except rx.DataError as error:
                refused += "is damaged: " in str(error)
        assert refused > 10 and tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()
