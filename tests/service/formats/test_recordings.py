"""The real tables and arrays, against plain NumPy told exactly how to read each."""

import numpy as np
import pytest

from service.formats.times.sample_rate import infer_sample_rate
from tests.recordings import recording
from tests.sample_files import read


def assert_table(path, delimiter, rate, labels=()):
    cells = np.loadtxt(path, str, delimiter=delimiter)
    batch = read(path.read_bytes(), exclude=labels)
    end = cells.shape[1] - len(labels)
    assert batch.names == tuple(cells[0, 1:end])
    np.testing.assert_array_equal(batch.values, cells[1:, 1:end].astype(float))
    np.testing.assert_array_equal(
        batch.times, np.strings.rstrip(cells[1:, 0], "Z").astype("M8[ns]")
    )
    assert infer_sample_rate(batch) == rate


@pytest.mark.parametrize(("name", "rate"), [("unterhaching", 50), ("graefenberg", 20)])
def test_seismic_tables(name, rate):
    assert_table(recording(f"seismic/{name}.csv"), ",", rate)


def test_the_pump_rig():
    paths = sorted(recording("skab").glob("*.csv"))
    assert paths
    for path in paths:
        assert_table(path, ";", 1, ("anomaly", "changepoint"))


def test_the_chemical_plant():
    paths = sorted(recording("tep").glob("*.dat"))
    assert paths
    for path in paths:
        expected = np.loadtxt(path, unpack=path.name == "d00.dat")
        np.testing.assert_array_equal(read(path.read_bytes()).values, expected)


def test_the_quiet_array():
    path = recording("seismic/copenhagen-quiet.npy")
    np.testing.assert_array_equal(read(path.read_bytes()).values, np.load(path))
