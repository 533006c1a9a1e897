import pytest

from pymc_normality._model import shelves


@pytest.fixture(autouse=True)
def graphs_built_as_patched(request):
    """A test that patches how graphs are built neither uses kept ones nor leaves its own."""
    patches = "monkeypatch" in request.fixturenames
    if patches:
        shelves.forget()
    yield
    if patches:
        shelves.forget()
