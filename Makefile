PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

# The Python SDK and the job server of each engine are of one Beam release.
FLINK_BEAM := 2.77.0
PRISM_BEAM := 2.78.0
FLINK_JARS := .cache/flink-$(FLINK_BEAM)
PRISM := .cache/prism-$(PRISM_BEAM)/prism
ISOLATE := tests/runners/isolate.py
# The watched folder is last: an embedded Flink job outlives its cancellation.
ENGINE_TESTS := $(addprefix tests/runners/,test_batch.py test_streaming.py test_watched_folder.py)
CLOUD_TESTS := $(addprefix tests/runners/,test_dataflow.py test_s3.py test_yaml.py)

.PHONY: demo test test-flink test-prism test-cloud test-package lint bench clean

demo: $(VENV)/.base
	$(BIN)/beam-sketch demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

test-flink: .venv-flink/.ready $(FLINK_JARS)/.ready
	.venv-flink/bin/python $(ISOLATE) -m pytest -q tests/runners/test_restarts.py \
		$(ENGINE_TESTS) --flink-jars=$(FLINK_JARS)

test-prism: .venv-prism/.ready $(PRISM)
	.venv-prism/bin/python $(ISOLATE) -m pytest -q $(ENGINE_TESTS) --prism=$(PRISM)

test-cloud: .venv-cloud/.ready
	.venv-cloud/bin/python $(ISOLATE) -m pytest -q $(CLOUD_TESTS)

test-package: .venv-package/.ready
	.venv-package/bin/python $(ISOLATE) -m pytest -q tests/runners/test_package.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed

clean:
	rm -rf .venv* .cache build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"beam-sketch needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@ $(VENV)/.base

# Environments of their own: other Beam releases, and extras that slow Beam's import.
.venv-flink/.ready: PACKAGES := -e . apache-beam==$(FLINK_BEAM)
.venv-prism/.ready: PACKAGES := -e . apache-beam==$(PRISM_BEAM)
.venv-cloud/.ready: PACKAGES := -e '.[gcp,aws,yaml]' 'moto[server]' build setuptools
.venv-package/.ready: PACKAGES := -e . build 'setuptools>=70.1'
.venv-%/.ready: pyproject.toml Makefile
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q $(PACKAGES) hypothesis pytest pytest-timeout
	touch $@

$(FLINK_JARS)/.ready: tests/runners/pom.xml
	rm -rf $(@D)
	mvn -B -q -f $< dependency:copy-dependencies \
		-Dbeam.version=$(FLINK_BEAM) -DoutputDirectory="$(CURDIR)/$(@D)"
	touch $@

$(PRISM):
	GOBIN="$(CURDIR)/$(@D)" go install github.com/apache/beam/sdks/v2/go/cmd/prism@v$(PRISM_BEAM)
