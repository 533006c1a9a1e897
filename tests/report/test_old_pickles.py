"""Results other than reports, as commit 23e2518 pickled and printed them."""

import json
import pickle

import pytest

from tests.report.cases import STORED


@pytest.mark.parametrize("path", sorted(STORED.glob("results/*.pickle")), ids=lambda x: x.stem)
def test_a_result_loads_although_its_module_has_moved(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    assert str(pickle.loads(path.read_bytes())) == expected
