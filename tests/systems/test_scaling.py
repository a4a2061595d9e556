import numpy as np
import pytest
import scipy.signal

import sparsefir as sf
from sparsefir._models.scaling import balanced


@pytest.mark.parametrize("speed", [1.0, 1e3, 1e5])
@pytest.mark.parametrize("observer", [False, True])
def test_a_balanced_companion_form_has_the_size_of_its_poles(speed, observer):
    """A double integrator with two resonances, whose coefficients span up to 25 decades."""
    zeros, poles = np.r_[-0.01 + 0.9j, -0.05 + 4.5j], np.r_[-0.01 + 1j, -0.05 + 5j]
    zeros, poles = np.r_[zeros, zeros.conj()], np.r_[poles, poles.conj(), -1, 0, 0]
    A, B, C, _ = scipy.signal.zpk2ss(speed * zeros, speed * poles, speed**3)
    A, B, C = (A.T, C.T, B.T) if observer else (A, B, C)
    plant = sf.Plant(A, B, B, C, C, dt=0)
    plant = balanced(plant).apply(plant)
    chain = np.abs(np.diag(plant.A, 1 if observer else -1))
    assert speed / 10 < chain.min() and np.abs(plant.A).max() < 50 * speed
