# Each target makes its own virtual environment, .venv-<target>.
PYTHON ?= python3

.PHONY: demo test stress docs lab bench study

demo: .venv-demo/ready
	.venv-demo/bin/python -m rocvx

# Kernels and workers import rocvx dozens of times, so its bytecode is written once beforehand.
test: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy --num-workers 2
	.venv-test/bin/python -m compileall -q rocvx
	.venv-test/bin/pytest -n auto --dist worksteal

stress: .venv-test/ready
	.venv-test/bin/python -m tests.restatement 20000 --jobs -1
	.venv-test/bin/python -m tests.stress 5000 --jobs -1

docs: .venv-docs/ready
	.venv-docs/bin/sphinx-build --fail-on-warning --fresh-env --quiet --conf-dir docs . build/site
	@echo "Open build/site/index.html"

lab: .venv-lab/ready
	.venv-lab/bin/jupyter lab notebooks

bench: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.speed $(ARGS)
	.venv-bench/bin/python -m benchmarks.scaling

study: .venv-demo/ready
	.venv-demo/bin/python -m benchmarks.risk $(ARGS)
	.venv-demo/bin/python -m benchmarks.levels
	.venv-demo/bin/python -m benchmarks.walk
	.venv-demo/bin/python -m benchmarks.operate

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".$(if $(filter demo,$*),,[$*])"
	$(if $(filter test,$*),.venv-$*/bin/python -m pip install --quiet --editable ".[solvers]" || echo "The tests of Gurobi and CPLEX will be skipped.")
	touch $@
