"""A plant remembers the model that it was made from, in memory and in every kind of file."""

import numpy as np
import pytest

import sparsefir as sf
from sparsefir._models.loop import close_loop

G = [[([2], [3, 1]), ([1], [2, 1])], [([1], [3, 1]), 0.5]]
DELAYS = [[0.25, 0], [1.0, 0.25]]
W1 = [0.5, 1], [1, 0.01]
BLOCKS = [[-1, 1], [0, -2]], [1, 0], [0, 1], [1, 0], [1, 1]
PLANTS = {
    "held": sf.Plant(*BLOCKS, dt=0, sample_at=0.1, delay_measurement=True),
    "sparse": sf.Plant(*BLOCKS, dt=0, sample_at=0.1, sparse=True),
    "dead times": sf.Plant.mixed_sensitivity(G, W1, delays=DELAYS, sample_at=0.5),
    "Pade, then held": sf.Plant.mixed_sensitivity(G, W1, delays=DELAYS, pade=2).discretize(0.1),
}


def history(plant):
    own = [M.tolist() for M in (*plant._dense().matrices, plant._dense().D22)], plant.dt
    if (source := plant._source) is None:
        return [own, plant._weight_states]
    return [own, {**vars(source), "plant": history(source.plant)}, plant._weight_states]


@pytest.mark.parametrize("name", ["p.json", "p.npz", "p.mat", "p/"])
@pytest.mark.parametrize("kind", PLANTS)
def test_a_file_keeps_the_source(tmp_path, kind, name):
    sf.save_plant(PLANTS[kind], f"{tmp_path}/{name}")
    assert PLANTS[kind]._source is not None
    assert history(sf.load_plant(f"{tmp_path}/{name}")) == history(PLANTS[kind])


@pytest.mark.parametrize("kind", ["dead times", "Pade, then held"])
def test_the_source_has_the_dead_times_exactly(kind):
    source = PLANTS[kind]._source
    source, s, K = source.plant._source or source, 0.7j, np.array([[0.3, 0.1], [0, -0.2]])
    A, B, C, D, _ = close_loop(source.plant, K)
    T = C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D
    lags = np.diag(np.exp(-s * np.array(source.delays)))
    found = T[:2, :2] + T[:2, 2:] @ lags @ np.linalg.solve(np.eye(3) - T[2:, 2:] @ lags, T[2:, :2])
    process = np.array([[2 / (3 * s + 1), 1 / (2 * s + 1)], [1 / (3 * s + 1), 0.5]])
    S = np.linalg.inv(np.eye(2) + process * np.exp(-s * np.array(DELAYS)) @ K)
    np.testing.assert_allclose(found, (0.5 * s + 1) / (s + 0.01) * S)
