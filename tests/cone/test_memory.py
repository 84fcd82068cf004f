"""A model is solved, stopped at its time limit, or refused. It never exhausts the memory."""

import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import rocvx as rx
from rocvx._cvxpy.solver import compiled_size
from rocvx.cone import clarabel, clarabel_call, memory
from rocvx.cone.compiled import Compiled
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.solving.master import Master

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads and sets Linux's limits")


def leave(monkeypatch, gigabytes):
    for module in memory, clarabel:
        monkeypatch.setattr(module, "free_memory", lambda: (1e9 * gigabytes, "the test"))


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/pod/job", "", ("max", "current", "inactive_file")),
        (
            "4:cpu,memory:/pod/job",
            "memory",
            ("limit_in_bytes", "usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_containers_limit_is_read_from_any_group_above(
    line, folder, names, tmp_path, monkeypatch
):
    files = {
        "proc/self/cgroup": f"1:pids:/\n{line}\n",
        "proc/meminfo": "MemTotal: 9000000 kB\nMemAvailable: 8000000 kB\n",
        f"groups/{folder}/pod/job/memory.{names[0]}": "max\n",
        f"groups/{folder}/pod/memory.{names[0]}": "5000\n",
        f"groups/{folder}/pod/memory.{names[1]}": "3000\n",
        f"groups/{folder}/pod/memory.stat": f"anon 1\n{names[2]} 400\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUP", tmp_path / "groups")
    assert memory.free_memory() == (2400, "the container's limit")
    monkeypatch.setenv("ROCVX_MAX_MEMORY", "0.5")
    assert memory.free_memory() == (5e8, "ROCVX_MAX_MEMORY")
    monkeypatch.setenv("ROCVX_MAX_MEMORY", "lots")
    with pytest.raises(rx.UnsupportedError, match="ROCVX_MAX_MEMORY must be a number"):
        memory.free_memory()


@on_linux
def test_a_limit_on_address_space_counts_what_is_in_use(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda kind: (10**8, -1))
    free, limit = memory.free_memory()
    assert free < 0 and "ulimit -v" in limit


def shapes():
    rng, X, x = np.random.default_rng(0), cp.Variable((30, 40)), cp.Variable(200)
    A, S = rng.normal(size=(200, 200)), sp.random_array((200, 200), density=0.02, rng=0)
    return {
        "matrix product": A[:50, :30] @ X @ A[:40, :3] <= 1,
        "chain": A @ (A @ x) <= 1,
        "sparse": (2 * cp.Constant(S)).T @ x <= 1,
        "promoted sum": cp.sum(x) <= x,
        "stack": cp.hstack([x[i] for i in range(200)]) <= 1,
        "diagonal": cp.multiply(A[0], x) + x <= 1,
        "norm": cp.norm1(A @ x) <= 1,
        "counterpart": rx.Uncertain(rx.Budget(A[:20], 1, gamma=2)) @ x <= 1,
    }


@pytest.mark.parametrize("name", shapes())
def test_the_size_of_a_compiled_problem_is_foreseen(name):
    problem = Master.whole(Model(cp.Problem(cp.Minimize(0), [shapes()[name]]))).problem
    A = Compiled(problem).program(Settings()).A
    ratios = np.array(compiled_size(problem)) / [A.nnz, sum(A.shape)]
    assert (ratios > 0.3).all() and (ratios < 3.5).all()


@pytest.mark.parametrize(
    "constraint",
    [
        lambda: cp.Variable(10**9) >= 0,
        lambda: np.ones((1000, 1000)) @ cp.Variable((1000, 1000)) >= 0,
        lambda: cp.Variable((3000, 3000)) >= rx.Uncertain(rx.Box(0, 1)),
        lambda: cp.Variable((3000, 3000))[0, 0] >= rx.Uncertain(rx.Box(0, 1)),
        lambda: cp.sum(x := cp.Variable(10**5)) >= x,
    ],
    ids=["decisions", "product", "uncertain rows", "one of many", "sum in each row"],
)
def test_a_model_that_cannot_fit_is_refused_before_it_is_built(constraint, monkeypatch):
    leave(monkeypatch, 0.5)
    with pytest.raises(
        rx.UnsupportedError, match=r"need about .* GB.*the test leaves 0.50 GB.*mask"
    ):
        rx.solve(cp.Problem(cp.Minimize(0), [constraint()]))


def test_a_wide_covariance_is_refused_and_the_advice_works(monkeypatch):
    cov = np.cov(np.random.default_rng(0).normal(size=(30, 500)))
    x = cp.Variable(30)

    def worst(ambiguity, **options):
        z = rx.Uncertain(ambiguity)
        loss = rx.expectation(cp.maximum(z @ x, 2 * z @ x - 1, 0))
        return rx.solve(cp.Problem(cp.Minimize(loss), [x == 0.1]), **options)

    # The loss depends on the sum alone, and so has the worst case of one entry.
    monkeypatch.setattr(memory, "_SURELY_FREE", 1e6)
    leave(monkeypatch, 0.02)
    with pytest.raises(rx.UnsupportedError, match='semidefinite matrix of 31 rows.*solver="SCS"'):
        worst(rx.Moments(np.zeros(30), cov))
    z = rx.Uncertain(rx.Moments(0, 0.01 * cov.sum()))
    wanted = rx.solve(cp.Problem(cp.Minimize(rx.expectation(cp.maximum(z, 2 * z - 1, 0)))))
    with pytest.warns(UserWarning, match="could not be checked"):  # that too takes Clarabel
        found = worst(rx.Moments(np.zeros(30), cov), solver="SCS")
    assert found == pytest.approx(wanted, rel=1e-2)
    leave(monkeypatch, 0.1)
    assert worst(rx.Moments(np.zeros(30), mad=1)) > 0


def tangled(size):
    """A sparse LP whose factor is nearly dense."""
    rng, x = np.random.default_rng(0), cp.Variable(size, nonneg=True)
    rows, columns = np.repeat(np.arange(size), 8), rng.integers(size, size=8 * size)
    A = sp.csr_array((rng.uniform(1, 2, 8 * size), (rows, columns)))
    return cp.Problem(cp.Minimize(cp.sum(x)), [A @ x >= 1])


def test_only_a_factor_that_may_be_large_counts_as_large():
    x = cp.Variable(3000)
    chain = cp.Problem(cp.Minimize(cp.norm(x)), [cp.diff(x) >= 1, cp.sum(x) == 0])
    sizes = [
        clarabel._factor_size(Compiled(p).program(Settings()))[0] for p in (chain, tangled(3000))
    ]
    assert sizes[0] < 1e5 and sizes[1] > 1e6


def test_clarabel_gives_the_same_answer_in_a_process_of_its_own(monkeypatch):
    x, z = cp.Variable(2), rx.Uncertain(rx.Symmetric([3, 4], 1))
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [z @ x <= 1, x >= 0])
    wanted = rx.solve(problem), problem.constraints[0].dual_value
    monkeypatch.setattr(clarabel, "_is_safe", lambda *_: False)
    monkeypatch.setattr(clarabel_call, "call", None)
    assert (rx.solve(problem), problem.constraints[0].dual_value) == wanted
    with pytest.raises(TypeError, match="colour"):
        rx.solve(problem, colour="red")


@on_linux
def test_a_factor_that_outgrows_the_memory_is_a_refusal_and_not_the_end(monkeypatch):
    leave(monkeypatch, 0.06)
    with pytest.raises(rx.UnsupportedError, match='Clarabel ran out of memory.*solver="HIGHS"'):
        rx.solve(tangled(12_000))


def test_a_step_that_outlasts_the_time_limit_is_cut_short(monkeypatch):
    program = Compiled(tangled(12_000)).program(Settings())
    monkeypatch.setattr(clarabel, "_GRACE", 0.1)
    answer = clarabel.run_clarabel(program, Settings().within(0.1))
    assert answer.status == "user_limit" and answer.stats.num_iters is None


def test_a_counterpart_that_cannot_be_written_in_time_is_given_up(monkeypatch):
    z, x = rx.Uncertain(rx.Scenarios(np.random.default_rng(0).random((100, 50)))), cp.Variable(50)
    monkeypatch.setattr(memory, "_TERMS_A_SECOND", 1e-3)
    monkeypatch.setattr(Master, "solve", None)
    with pytest.warns(UserWarning, match="limit"):
        assert (
            rx.solve(cp.Problem(cp.Maximize(x[0]), [z @ x <= 1]), "counterpart", time_limit=99)
            is None
        )


def test_running_out_of_memory_unforeseen_is_the_same_refusal(monkeypatch):
    monkeypatch.setattr(Compiled, "program", lambda *_: np.zeros(2**57, np.int8))
    x = cp.Variable(value=7.0)
    with pytest.raises(rx.UnsupportedError, match="more memory"):
        rx.solve(cp.Problem(cp.Minimize(x), [x >= 1]))
    assert x.value == 7
