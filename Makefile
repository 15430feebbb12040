PYTHON ?= python3
BIN := .venv/bin
RUNNING := .venv/has-plot,mseed,mqtt,notify,opcua,seedlink,sparkplug
TESTING := .venv/has-test
LONG := tests/test_packaging.py $(addprefix tests/detector_core/,test_scorecard.py test_situations.py)
LONG += tests/detector_core/design/test_against_simulation.py tests/benchmarks tests/test_tutorial.py
LONG += tests/service/test_durability.py tests/service/api/test_fuzz.py tests/service/dashboard
LONG += $(addprefix tests/detector_core/,test_rotating.py test_model_of_normal.py) tests/test_readme.py
LONG += $(addprefix tests/service/,test_simulated_array.py cli/test_docs.py store/test_recovery.py)
LONG += $(addprefix tests/service/connectors/,test_opcua.py test_mqtt_outages.py)

.PHONY: run demo install test test-long test-cluster test-firefox lint bench

run: install
	$(BIN)/subspace-cusum serve $(ARGS)

demo: install
	$(BIN)/subspace-cusum demo $(ARGS)

install: $(RUNNING)

# Many tests wait for a server or a browser, so two cores keep three workers busy.
test: install $(TESTING)
	$(BIN)/pytest --numprocesses 3 --dist worksteal $(addprefix --ignore=,tests/cluster $(LONG)) $(ARGS)

test-long: $(TESTING)
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(LONG) $(ARGS)

# Ray runs only in a network namespace that has nothing but loopback.
test-cluster: .venv/has-dev
	tests/cluster/isolated $(BIN)/pytest tests/cluster $(ARGS)

# Firefox calls home, so it gets the same namespace.
test-firefox: $(TESTING)
	tests/cluster/isolated $(BIN)/pytest --firefox -m firefox tests/service/dashboard $(ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

bench: .venv/has-benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "needs Python 3.11 or newer: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

# Installs the extras in the target's name. The extra dev holds those for running and testing.
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@echo "Compiling the kernels; this happens once."
	$(BIN)/python -c 'import detector_core; detector_core.compile_kernels()'
	@touch $@ $(if $(filter dev,$*),$(TESTING) $(RUNNING))
