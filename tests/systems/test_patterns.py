import numpy as np
import pytest
import scipy.sparse

import sparsefir as sf
from sparsefir import patterns
from sparsefir._models.pattern import tap_pattern

PLANT = sf.Plant(0.5, 1, [1, 1], 1, [1, 1, 1], dt=1)
LINKS = [[1, 0, 1], [0, 0, 1]]


@pytest.mark.parametrize("pattern", [LINKS, [LINKS] * 2, scipy.sparse.csr_array(LINKS)])
def test_one_pattern_serves_every_tap(pattern):
    assert tap_pattern(PLANT, pattern, 1).tolist() == [LINKS, LINKS]


def test_none_is_dense_and_a_vector_fits_one_control():
    assert tap_pattern(PLANT, None, 2).tolist() == np.ones((3, 2, 3)).tolist()
    assert tap_pattern(sf.Plant(0.5, 1, 1, 1, [1, 1], dt=1), [0, 1], 0).tolist() == [[[0, 1]]]


@pytest.mark.parametrize(
    ("pattern", "order", "message"),
    [
        (np.ones((3, 2)), 0, "transposed"),
        (np.ones((4, 3, 2)), 3, "transposed"),
        (np.ones((2, 3, 4)), 3, "last axis"),
        (np.ones((3, 2, 3)), 1, "order=2"),
        (np.ones((3, 4)), 0, "first row or column"),
        (np.ones(6), 0, r"must be \(2, 3\)"),
        ([[1, 0, 0.5], [0, 0, 1]], 0, r"pattern\[0, 2\] is 0.5"),
        ([[1, 0, np.nan], [0, 0, 1]], 0, "NaN"),
        ("diagonal", 0, "sparsefir.patterns"),
        (None, -1, "order"),
        (None, 1.5, "order"),
    ],
)
def test_a_wrong_pattern_is_named(pattern, order, message):
    with pytest.raises(sf.InputError, match=message):
        tap_pattern(PLANT, pattern, order)


def test_diagonal_banded_and_block():
    assert patterns.diagonal(2, 3).tolist() == [[1, 0, 0], [0, 1, 0]]
    assert patterns.banded(3).tolist() == [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    assert patterns.banded(2, 3, below=0, above=10**30).tolist() == [[1, 1, 1], [0, 1, 1]]
    assert patterns.block([1, 2]).tolist() == [[1, 0, 0], [0, 1, 1], [0, 1, 1]]
    assert patterns.block([1, 0, 1], [2, 1, 1]).tolist() == [[1, 1, 0, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize("hops", [None, 0, 1])
@pytest.mark.parametrize("delay", [0, 1, 2])
def test_a_graph_pattern_is_a_power_of_the_adjacency_matrix(delay, hops):
    edges = np.random.default_rng(0).random((7, 7)) < 0.2
    found = patterns.graph(edges, 5, delay=delay, hops=hops)
    for tap in range(6):
        reach = min(tap // delay if delay else 7, 7 if hops is None else hops)
        assert (
            found[tap].tolist() == (np.linalg.matrix_power(np.eye(7) + edges, reach) > 0).tolist()
        )


def test_stations_with_several_signals():
    found = patterns.graph([[0, 1], [0, 0]], 1, controls=[1, 1], measurements=[2, 1])
    assert found.tolist() == [[[1, 1, 0], [0, 0, 1]], [[1, 1, 1], [0, 0, 1]]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: patterns.diagonal(0), "nu"),
        (lambda: patterns.banded(3, below=-1), "below"),
        (lambda: patterns.block(3), "must list"),
        (lambda: patterns.block([1, 1], [2]), "1 station"),
        (lambda: patterns.graph(np.ones((2, 3))), "square"),
        (lambda: patterns.graph(np.eye(2), controls=[1]), "1 station"),
    ],
)
def test_bad_arguments_to_the_helpers(call, message):
    with pytest.raises(sf.InputError, match=message):
        call()
