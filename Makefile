# Each target makes its own virtual environment, .venv-<target>.
PYTHON ?= python3

.PHONY: demo test lab bench study

demo: .venv-demo/ready
	.venv-demo/bin/python -m rocvx

test: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/pytest -n auto

lab: .venv-lab/ready
	.venv-lab/bin/jupyter lab notebooks

bench: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.speed $(ARGS)
	.venv-bench/bin/python -m benchmarks.scaling

study: .venv-demo/ready
	.venv-demo/bin/python -m benchmarks.risk $(ARGS)

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@
