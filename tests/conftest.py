import gc

import pytest

from pymc_normality._model.graphs import cache


def pytest_collection_finish():
    """Spare the garbage collector from walking all of PyMC and PyTensor again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def graphs_built_as_patched(request):
    """A test that patches how graphs are built neither uses kept ones nor leaves its own."""
    patches = "monkeypatch" in request.fixturenames
    if patches:
        cache.forget()
    yield
    if patches:
        cache.forget()
