# Each target first sets up a virtual environment for $(PYTHON). On Python 3.11 that gets PyMC 5,
# and on 3.12 or later PyMC 6.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
PIP := $(VENV)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile
# For the tools, once pip has chosen the versions of PyMC and of what it needs.
INSTALL ?= $(PIP)

.PHONY: demo test test-quick test-oldest lint docs refresh figures develop

demo: $(VENV)/.package
	$(VENV)/bin/python examples/leukaemia.py

test: develop
	$(VENV)/bin/python -m pytest -q $(PYTEST_ARGS)

test-quick: develop
	$(VENV)/bin/python -m pytest -q -m 'not slow' $(PYTEST_ARGS)

# The tests with every dependency at its lower bound. It needs Python 3.11.
test-oldest: .venv-oldest/.tools
	.venv-oldest/bin/python -m pytest -q $(PYTEST_ARGS)

lint: develop
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

# Any warning fails the build. It runs none of the manual's code: `make test` does.
docs: $(VENV)/.docs
	rm -rf site docs/generated
	$(VENV)/bin/python -m sphinx --fail-on-warning --quiet docs site

# Reruns the manual's code, and rewrites the output and the pictures that its pages show.
refresh: develop
	$(VENV)/bin/python -m docs.pages $(PAGES)

# Every figure under "Measured" in the README, on two idle cores. The corpus needs the environment
# variable POSTERIORDB_DATA; see docs/accuracy.md. With RESULTS=FILE the races keep their runs there,
# and can be resumed. All scripts run, even if one of them finds a wrong verdict or a lost race.
figures: develop
	@status=0; for script in \
		'accuracy corpus' \
		'hierarchies hierarchies' \
		'race hard hierarchies gallery discrete $(if $(RESULTS),--results $(RESULTS))' \
		many \
		'probability accuracy' \
		'probability time' \
		many_effects; \
	do \
		printf '\n# python -m benchmarks.%s\n\n' "$$script"; \
		$(VENV)/bin/python -m benchmarks.$$script || status=1; \
	done; exit $$status

develop: $(VENV)/.tools

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) --upgrade pymc --editable .
	touch $@

$(VENV)/.docs: $(VENV)/.package
	$(INSTALL) --editable '.[docs]'
	touch $@

# PyMC is held at its newest version, or pymc-extras and Bambi would pull it back to theirs.
# pymc-marketing lags behind PyMC 6, so it is tested on PyMC 5 alone.
$(VENV)/.tools: $(VENV)/.package
	$(VENV)/bin/python -m pip freeze | grep -i '^pymc==' > $(VENV)/pymc.txt
	$(INSTALL) --constraint $(VENV)/pymc.txt --editable '.[test,lint]'
	$(if $(filter .venv-3.11,$(VENV)),$(INSTALL) --constraint $(VENV)/pymc.txt pymc-marketing)
	touch $@

.venv-oldest/.tools: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) tests/lower_bounds.py > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet --disable-pip-version-check \
		--constraint .venv-oldest/bounds.txt --editable '.[test]'
	touch $@
