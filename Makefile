PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests start hundreds of processes: compile each module that is used, once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test quick lint

run: $(VENV)/installed
	$(BIN)/lsfock-gpu run

test: $(VENV)/installed-tests
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

quick: $(VENV)/installed-tests
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m 'not slow'

lint: $(VENV)/installed-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# A CUDA extra that is already there serves the GPU tests as it is.
$(VENV)/installed-tests: pyproject.toml tests/gpu/requirements.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[test]'
	[ "$$(uname)" != Linux ] || $(BIN)/pip list | grep -q ^cupy || \
		$(BIN)/pip install --quiet --no-compile --no-deps -r tests/gpu/requirements.txt
	[ "$$(uname)" != Linux ] || $(BIN)/pip install --quiet --no-deps nvidia-cuda-cuobjdump nvidia-cuda-nvdisasm
	touch $@
