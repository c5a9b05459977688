PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

# The Python SDK and the job server of each engine are of one Beam release.
FLINK_BEAM := 2.77.0
PRISM_BEAM := 2.78.0
FLINK := 1.20.3
JARS := .cache/cluster-$(FLINK_BEAM)
PRISM := .cache/prism-$(PRISM_BEAM)/prism
CLASS_PATHS := $(foreach name,flink job-server kafka kafka-io,$(JARS)/$(name)/.ready)
ISOLATED_TESTS := tests/runners/isolate.py -m pytest -q
runner_tests = $(patsubst %,tests/runners/test_%.py,$(1))
ENGINE_TESTS := $(call runner_tests,batch components streaming watched_folder)
CLUSTER_TESTS := $(ENGINE_TESTS) $(call runner_tests,cluster restores)
CLOUD_TESTS := $(call runner_tests,dataflow s3 gcs hdfs remote_reads yaml)

.PHONY: demo test test-cluster test-flink test-flink-2 test-prism test-cloud test-package
.PHONY: servers lint docs bench bench-cluster clean

demo: $(VENV)/.base
	$(BIN)/beam-sketch demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

test-cluster test-flink: .venv-cluster/.ready $(CLASS_PATHS)
	.venv-cluster/bin/python $(ISOLATED_TESTS) $(CLUSTER_TESTS) --cluster=$(JARS)

test-flink-2:
	$(MAKE) test-cluster FLINK=2.0.1 JARS=$(JARS)-flink-2.0

test-prism: .venv-prism/.ready $(PRISM)
	.venv-prism/bin/python $(ISOLATED_TESTS) $(ENGINE_TESTS) --prism=$(PRISM)

test-cloud: .venv-cloud/.ready $(JARS)/hdfs/.ready
	.venv-cloud/bin/python $(ISOLATED_TESTS) $(CLOUD_TESTS) --cluster=$(JARS)

test-package: .venv-package/.ready
	.venv-package/bin/python $(ISOLATED_TESTS) $(call runner_tests,package)

servers: $(foreach name,job-server kafka kafka-io hdfs,$(JARS)/$(name)/.ready) $(PRISM)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed

bench-cluster: .venv-cluster/.ready $(CLASS_PATHS)
	.venv-cluster/bin/python tests/runners/isolate.py -m benchmarks.cluster

clean:
	rm -rf .venv* .cache build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"beam-sketch needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[plot]'
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@ $(VENV)/.base

# Environments of their own: other Beam releases, and extras that slow Beam's import.
.venv-cluster/.ready: PACKAGES := -e . apache-beam==$(FLINK_BEAM) kafka-python
.venv-prism/.ready: PACKAGES := -e . apache-beam==$(PRISM_BEAM)
.venv-cloud/.ready: PACKAGES := -e '.[gcp,aws,yaml,hdf5,hdfs]' 'moto[server]' build setuptools
.venv-package/.ready: PACKAGES := -e '.[hdf5]' build 'setuptools>=70.1'
.venv-%/.ready: pyproject.toml Makefile
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q --no-compile $(PACKAGES) hypothesis pytest pytest-timeout
	touch $@

# Flink's own jars, as PyFlink ships them.
$(JARS)/flink/.ready: | .venv-cluster/.ready
	rm -rf $(@D)
	.venv-cluster/bin/python -m pip install -q --no-deps --target $(@D) \
		apache-flink-libraries==$(FLINK)
	touch $@

$(JARS)/%/.ready: tests/runners/cluster/pom.xml
	rm -rf $(@D)
	mvn -B -q -f $< -P $* dependency:copy-dependencies -DincludeScope=runtime \
		-Dbeam.version=$(FLINK_BEAM) -Dflink.release=$(basename $(FLINK)) \
		-DoutputDirectory="$(CURDIR)/$(@D)"
	touch $@

$(PRISM):
	GOBIN="$(CURDIR)/$(@D)" go install github.com/apache/beam/sdks/v2/go/cmd/prism@v$(PRISM_BEAM)
