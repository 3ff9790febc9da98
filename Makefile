# Each target sets up .venv by itself. To choose its Python: make PYTHON=/path/to/python
BIN := .venv/bin
READY := .venv/.ready

BENCHMARKS := $(addprefix bench-,scaling accuracy calibration seeds silence series campaign flows gradient films)

.PHONY: demo demos test lint bench $(BENCHMARKS)

demo: $(READY)
	$(BIN)/fem-drift example a --samples 10000 --noise 0.001 --method bayes --out out/demo

demos: $(READY)
	for demo in demos/demo_*.py; do $(BIN)/python $$demo || exit; done

test: $(READY)
	$(BIN)/python -m pytest --numprocesses logical --maxprocesses 4 --dist loadfile

lint: $(READY)
	$(BIN)/python -m pip install --quiet -e ".[lint]"
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	PYTHONPATH=demos:$$PYTHONPATH $(BIN)/python benchmarks/speed.py $(ROWS)

$(BENCHMARKS): bench-%: $(READY)
	PYTHONPATH=demos:$$PYTHONPATH $(BIN)/python benchmarks/$*.py

$(READY): pyproject.toml
	python3 tools/create_venv.py
	touch $@
