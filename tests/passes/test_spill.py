"""Without a cluster too, the rows of a Dask frame are read once and kept in temporary files."""

import gc
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from builders import FAMILIES, simulate
from numpy.testing import assert_allclose

import sbgam
from sbgam.passes.partitioned.spill import Spilled

FAMILY, FORMULA = FAMILIES["Poisson-Log"], "y ~ s(x1) + z"
READS = []


def counted(part):
    READS.append(len(part))
    return part


@pytest.fixture
def job():
    """A model on a frame that counts the rows read from it, and the same fit in memory."""
    data = simulate(FAMILY, 600)
    frame = dd.from_pandas(data, npartitions=3).map_partitions(counted, meta=data.head(0))
    model = sbgam.gam(FORMULA, frame, family=FAMILY)
    READS.clear()
    return model, sbgam.gam(FORMULA, data, family=FAMILY).fit()


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_the_files_last_as_long_as_the_results(job, scheduler, tmp_path):
    model, expected = job
    with dask.config.set({"scheduler": scheduler, "temporary-directory": str(tmp_path)}):
        results = model.fit()
        copy = pickle.dumps(results)
        assert str(results.summary()) == str(expected.summary())
    assert sum(READS) == 600 and list(tmp_path.iterdir())
    del results
    gc.collect()
    assert not list(tmp_path.iterdir())
    assert_allclose(pickle.loads(copy).bse, expected.bse, rtol=1e-8)


def test_without_a_place_for_files_each_pass_reads_the_source(job, tmp_path):
    model, expected = job
    with dask.config.set({"temporary-directory": str(tmp_path / "absent")}):
        assert_allclose(model.fit().bse, expected.bse, rtol=1e-8)
    assert sum(READS) > 6000


def test_an_array_is_written_once_and_cannot_be_changed():
    x = np.arange(10_000.0)
    first = Spilled([x, np.empty(0)], {})
    second = first.map(lambda value: [*value, value[0][:100] + 1])
    assert first.size > x.nbytes > 50 * second.size
    del first
    second.get()[0][:] = 0
    for copy in (second, pickle.loads(pickle.dumps(second))):
        assert_allclose(np.concatenate(copy.get()), [*x, *(x[:100] + 1)])


def test_codes_and_ones_take_little_room():
    value = [np.arange(5000) % 300, np.ones((5000, 1)), np.arange(-1, 2000)]
    spilled = Spilled(value, {})
    assert spilled.size < 2 * 5000 + 8 * 2001 + 200
    for ours, theirs in zip(spilled.get(), value, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
