PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

export AWS_EC2_METADATA_DISABLED := true
export DO_NOT_TRACK := 1
export PROJ_NETWORK := OFF
export ORT_DISABLE_TELEMETRY := 1
export PREFECT_SERVER_ANALYTICS_ENABLED := false
export PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY := false
export PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT := false
export PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS := false

# Tests start many commands, each of which would compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs environment other-environments test test-all bench lint format

demo: $(VENV)/.demo
	$(BIN)/cloudfree demo

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

environment: $(VENV)/.dev

other-environments: .venv-stac/.ready .venv-oldest/.ready .venv-s3/bin/weed

# One more worker than two cores, since tests often wait for a server.
PYTEST := $(BIN)/pytest -n 3 --dist loadfile --durations 10

test: environment
	$(PYTEST) -m 'not extended' $(ARGS)

test-all: test $(VENV)/.unet other-environments
	$(PYTEST) -m extended $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/python -m cloudfree.ui.api > cloudfree/ui/api/commands.pyi
	$(BIN)/python -m docs.tools.reference
	$(BIN)/ruff check --fix --select I .
	$(BIN)/ruff format .

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[demo]'
	touch $@

$(VENV)/.docs: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[docs]'
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dask,demo,modis,s2cloudless,csmask,docs,dev]'
	touch $@ $(VENV)/.docs

$(VENV)/.unet: $(VENV)/.dev
	$(BIN)/pip install --quiet -c constraints.txt -e '.[unet]'
	touch $@

# S2Mosaic comes without its neural mask, which the benchmark does not use.
$(VENV)/.bench: $(VENV)/.dev
	$(BIN)/pip install --quiet -c constraints.txt multiclean tqdm
	$(BIN)/pip install --quiet -c constraints.txt --no-deps s2mosaic
	touch $@

# The STAC server that the tests search pins older packages than Prefect's, so it lives apart.
.venv-stac/.ready:
	$(PYTHON) -m venv .venv-stac
	.venv-stac/bin/pip install --quiet 'stac-fastapi-pgstac[server]==7.2.0' 'pypgstac[psycopg]==0.10.0'
	touch $@

# The S3 server of the tests. Its makers publish no wheel, so it comes from conda-forge.
.venv-s3/bin/weed:
	if command -v micromamba; then \
		micromamba create --quiet --yes --prefix $(CURDIR)/.venv-s3 --override-channels -c conda-forge seaweedfs=4.18; \
	fi

# The oldest release of every package that pyproject.toml and the packages themselves allow.
.venv-oldest/.ready: pyproject.toml | $(VENV)/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip install --quiet --python .venv-oldest --resolution lowest --only-binary :all: -r pyproject.toml
	touch $@
