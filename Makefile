# Each target installs what it needs into .venv: see scripts/setup.sh.
PYTHON ?= python3
VENV ?= .venv
export PYTHON VENV
BIN := $(VENV)/bin

# One thread in each worker, as the tests' images are too small to share out.
ONE_THREAD := NUMBA_NUM_THREADS=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# These drive simulated robots in real time, so they get the machine to themselves.
REAL_TIME := tests/robots/test_fr3_driver.py tests/ros/test_ros_robots.py

.PHONY: demo test lint setup robot

demo:
	@scripts/setup.sh
	$(BIN)/trace-recon run room --budget 45 --size 256x256 --views 30 \
		--out runs/demo-$$(date +%Y%m%d-%H%M%S)

test: setup
	$(ONE_THREAD) $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile \
		--max-worker-restart 0 --maxfail 5 $(addprefix --ignore ,$(REAL_TIME))
	$(ONE_THREAD) $(BIN)/pytest $(REAL_TIME)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

setup:
	@scripts/setup.sh all

# For a robot's computer. ROBOT=go2 or ROBOT=fr3 installs that one's driver only.
robot:
	@scripts/setup.sh robot $(ROBOT)
