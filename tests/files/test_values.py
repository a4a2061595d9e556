"""Values that NumPy would turn into other numbers without a word."""

import datetime

import numpy as np
import pytest

import sparsefir as sf

HIDDEN = np.ma.masked_array([[0.5, 99], [0, 0.5]], mask=[[0, 1], [0, 0]])


@pytest.mark.parametrize("A", [HIDDEN, list(HIDDEN), [[0.5, 0], HIDDEN[0]]])
def test_a_masked_entry_is_refused(A):
    I = np.eye(2)
    with pytest.raises(sf.InputError, match="A has masked entries"):
        sf.Plant(A, I, I, I, I, dt=1)
    with pytest.raises(sf.InputError, match="masked entries"):
        sf.Controller([A], dt=1)


def test_a_masked_sample_time_is_refused():
    with pytest.raises(sf.InputError, match="Give the sample time"):
        sf.Plant(0.5, 1, 1, 1, 1, dt=np.ma.masked_array(0.1, mask=True))


def test_a_mask_that_hides_nothing_is_harmless():
    assert sf.Plant(np.ma.masked_array([[0.5]], mask=False), 1, 1, 1, 1, dt=1).A == 0.5


@pytest.mark.parametrize(
    "time",
    [
        np.timedelta64(100, "ms"),
        np.timedelta64(10**8, "ns"),
        np.array([10**8], "m8[ns]"),
        datetime.timedelta(seconds=0.1),
    ],
)
def test_a_duration_is_not_taken_for_a_count_of_its_unit(time):
    for build in (
        lambda: sf.Plant(0.5, 1, 1, 1, 1, dt=time),
        lambda: sf.Plant(0.5, 1, 1, 1, 1, dt=0, sample_at=time),
        lambda: sf.Controller([[[1]]], time),
    ):
        with pytest.raises(sf.InputError, match="Give a plain number"):
            build()
