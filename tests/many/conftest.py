import pytest

from pymc_normality._many.job import Job


@pytest.fixture
def alone(monkeypatch):
    """The positions of the data sets that are fitted alone."""
    positions, row_alone = [], Job.row_alone

    def recording(job, task):
        positions.append(task.position)
        return row_alone(job, task)

    monkeypatch.setattr(Job, "row_alone", recording)
    return positions


@pytest.fixture
def in_batches(alone):
    """Fail a test if any data set is fitted alone, since it then says nothing of the batches."""
    yield
    assert alone == []
