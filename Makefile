# Every target sets up what it needs. They need make, a C compiler, and any python3 to install uv.
# uv finds or downloads the Python version in .python-version.
BIN := .venv/bin
UV := .venv-uv/bin/uv
INSTALL := $(UV) pip install --quiet --python .venv \
	--constraints constraints.txt --build-constraints constraints.txt
TOOLS := tests/targets/tools
ROS_VENV := .venv-ros
PYTEST := $(BIN)/pytest -q -n auto --dist worksteal
# The tests and the benchmarks start Python hundreds of times, and need its cache of bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test test-slow test-jit test-targets target-tools quick lint docs bench random-plants lock clean

demo: install  ## design the paper's Example 1, replay a packet log, and recheck the bound
	$(BIN)/netlmi design configs/example1.yaml --criterion guaranteed -o build/example1.h5
	$(BIN)/netlmi run build/example1.h5 configs/example1-log.csv -o build/example1.csv
	@head -n 8 build/example1.csv
	$(BIN)/netlmi verify build/example1.h5

install: .venv/installed  ## put netlmi in .venv

test: lint  ## lint, type-check and test
	$(PYTEST) -m "not slow"

test-slow: .venv/installed-dev  ## the reference optima and the long simulations
	$(PYTEST) -m slow

test-jit: .venv-jit/installed  ## the runtime with numba
	.venv-jit/bin/pytest -q tests/runtime/test_jit.py

test-targets: target-tools .venv/installed-dev .venv/installed-fmu $(ROS_VENV)/installed .venv-pyfmi/installed  ## every target, in its own tools
	$(PYTEST) $(TOOLS)

quick: .venv/installed-dev  ## the core's tests: spec, solver, synthesis, certificate and runtime
	$(PYTEST) tests/spec tests/sdp tests/synthesis/test_steps.py tests/certificate/test_check.py \
		tests/runtime/estimators/test_scheduled.py tests/runtime/test_predictor.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs  ## the manual as a site, in build/docs; a warning is an error
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir build/doctrees . build/docs
	@echo "Open build/docs/index.html"

bench: .venv/installed-dev .venv-jit/installed target-tools  ## the figures of docs/performance.md
	$(BIN)/python -m benchmarks.design
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.budget
	.venv-jit/bin/python -m benchmarks.runtime
	$(BIN)/python -m benchmarks.health
	$(BIN)/python -m benchmarks.logs
	$(BIN)/python -m benchmarks.cortex

random-plants: install  ## design 280 random plants, and count the solver's failures
	$(BIN)/python -m benchmarks.random_plants

lock: | $(UV)  ## pin the latest release of every library in constraints.txt
	$(UV) pip compile --quiet --upgrade --universal --python-version $(shell cat .python-version) \
		--extra dev --extra fmu --extra docs --no-annotate --custom-compile-command "make lock" \
		--output-file constraints.txt pyproject.toml
	$(UV) pip compile --quiet --upgrade --python-version 3.10 --no-annotate \
		--custom-compile-command "make lock" \
		--output-file $(TOOLS)/requirements-ros.txt $(TOOLS)/requirements-ros.in

clean:
	rm -rf .venv .venv-* build dist .mypy_cache .pytest_cache .ruff_cache

# In this directory, pyenv's python3 would fail if it lacks the version in .python-version.
$(UV):
	cd / && python3 -m venv "$(CURDIR)/.venv-uv"
	.venv-uv/bin/pip install --quiet --constraint constraints.txt uv

.venv/pyvenv.cfg: .python-version | $(UV)
	@$(UV) venv --quiet --clear --seed .venv || { \
		echo "netlmi needs Python $$(cat $<): install it from https://www.python.org/downloads/" >&2; \
		exit 1; }

.venv/installed: pyproject.toml constraints.txt .venv/pyvenv.cfg
	$(INSTALL) --editable ".[plot]"
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt .venv/pyvenv.cfg
	$(INSTALL) --editable ".[$*]"
	@touch $@

# numba holds numpy back, so constraints.txt cannot apply here.
.venv-jit/installed: pyproject.toml .python-version | $(UV)
	$(UV) venv --quiet --clear .venv-jit
	$(UV) pip install --quiet --python .venv-jit --editable ".[jit]" filterpy pytest
	@touch $@

target-tools:
	.ci/install-target-tools

# The Python of ROS 2 Humble, with no netlmi. tf2_msgs has no wheel, so it is built into an overlay.
$(ROS_VENV)/installed: $(TOOLS)/requirements-ros.txt | $(UV) target-tools
	rm -rf $(ROS_VENV)
	micromamba create --quiet --yes --prefix "$(CURDIR)/$(ROS_VENV)" --channel conda-forge python=3.10
	$(UV) pip install --quiet --python $(ROS_VENV) --requirements $<
	prefix="$(CURDIR)/$(ROS_VENV)" && PATH="$$prefix/bin:$$PATH" CMAKE_PREFIX_PATH="$$prefix" \
		AMENT_PREFIX_PATH="$$prefix" colcon --log-base /dev/null build \
		--paths $(TOOLS)/tf2_msgs --build-base $(ROS_VENV)/build --merge-install \
		--install-base $(ROS_VENV)/overlay --cmake-args -DBUILD_TESTING=OFF
	@touch $@

# PyFMI has no wheel. Its FMI Library also brings the standard's unmodified headers.
.venv-pyfmi/installed: | target-tools
	micromamba create --quiet --yes --prefix "$(CURDIR)/.venv-pyfmi" --channel conda-forge pyfmi=2.21
	@touch $@
