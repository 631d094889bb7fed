PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
SHARE := $(VENV)/share/deepdecs_ros
INDEX := $(VENV)/share/ament_index/resource_index/packages
# A file's tests stay in one process, where they share what its fixtures have trained.
# Many tests wait on nodes or on pip, so three processes keep two cores busy.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist loadfile
# Where ROS is sourced its own rclpy is used; elsewhere it comes from PyPI.
ROS_EXTRA := $(shell $(PYTHON) -c "import rclpy" 2>/dev/null || echo ,ros)

export ROS_AUTOMATIC_DISCOVERY_RANGE := LOCALHOST
export AMENT_PREFIX_PATH := $(CURDIR)/$(VENV)$(addprefix :,$(AMENT_PREFIX_PATH))

.PHONY: demo paper test quick lint benchmarks install browser

demo: install
	ROS_DOMAIN_ID=87 $(BIN)/deepdecs run config/braking/study.yaml --out out/demo

paper: install
	ROS_DOMAIN_ID=87 $(BIN)/deepdecs run config/robot/study.yaml --out out/robot

# Installing and linting keep one core busy, so the browser is fetched meanwhile.
test:
	$(MAKE) --jobs 2 browser lint
	$(BIN)/python -m compileall -q deepdecs_ros offline  # the tests start many processes
	$(PYTEST)

quick: lint
	$(PYTEST) -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy launch/deploy.launch.py
	$(BIN)/mypy launch/simulate.launch.py
	$(BIN)/lint-imports --no-cache

benchmarks: demo paper
	$(BIN)/python -m benchmarks

install: $(VENV)/installed

# An editable install lays out no data files, so they are linked to where ament looks for them.
$(VENV)/installed: setup.py
	$(PYTHON) -m venv $(if $(ROS_EXTRA),,--system-site-packages) $(VENV)
	$(BIN)/pip install --quiet --editable ".[offline,sim,tensorflow,onnx,cluster,test$(ROS_EXTRA)]"
	rm -rf $(SHARE) $(VENV)/lib/deepdecs_ros
	mkdir -p $(SHARE) $(INDEX)
	cp -Rs "$(CURDIR)/launch" "$(CURDIR)/config" "$(CURDIR)/package.xml" $(SHARE)/
	cp -RL libexec $(VENV)/lib/deepdecs_ros
	touch $(INDEX)/deepdecs_ros $@

# The report is tested in Chromium. Where it cannot be installed, that test skips and says so.
browser:
	@command -v chromium chromium-browser google-chrome >/dev/null || [ "$$(id -u)" != 0 ] || \
		(apt-get update -qq && apt-get install -y -qq chromium) >/dev/null || true
