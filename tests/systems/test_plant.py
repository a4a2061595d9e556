import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import sparsefir as sf
from sparsefir._models.fir import augment, taps_to_gain
from sparsefir._models.loop import close_loop

SHAPES = {
    "A": (4, 4), "B1": (4, 5), "B2": (4, 2), "C1": (6, 4), "C2": (3, 4),
    "D11": (6, 5), "D12": (6, 2), "D21": (3, 5),
}  # fmt: skip


@pytest.fixture
def control():
    return pytest.importorskip("control")


@pytest.fixture
def blocks():
    random = np.random.default_rng(0)
    return {name: random.normal(size=shape) for name, shape in SHAPES.items()}


def whole(plant, D22=0.0):
    A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
    D = np.block([[D11, D12], [D21, D22 + np.zeros((plant.ny, plant.nu))]])
    return A, np.hstack([B1, B2]), np.vstack([C1, C2]), D


def response(system, point):
    A, B, C, D = system[:4]
    return C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D


def fir(control, taps, dt):
    """The filter's transfer matrix, realized by python-control alone."""
    inputs = taps.shape[2]
    delay = control.ss(0 * np.eye(inputs), np.eye(inputs), np.eye(inputs), 0 * np.eye(inputs), dt)
    system = control.ss([], [], [], taps[-1], dt)
    for tap in taps[-2::-1]:
        system = system * delay + control.ss([], [], [], tap, dt)
    return system


def test_inputs_are_copied_and_left_alone(blocks):
    given = {name: value.copy() for name, value in blocks.items()}
    plant = sf.Plant(**given, dt=0, sample_at=0.1, delay_measurement=True), sf.Plant(**given, dt=0)
    for (name, value), kept in zip(given.items(), plant[1].matrices, strict=True):
        np.testing.assert_array_equal(value, blocks[name])
        assert value.flags.writeable
        assert not kept.flags.writeable
        assert not np.shares_memory(value, kept)


@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, np.asfortranarray, scipy.sparse.csr_matrix, scipy.sparse.coo_array],
)
def test_any_kind_of_matrix(blocks, convert):
    plant = sf.Plant(*map(convert, blocks.values()), dt=1)
    for found, expected in zip(plant.matrices, blocks.values(), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("zero", [None, [], [[]], 0, np.zeros((0, 0)), [[0]]])
def test_ways_to_write_a_zero_d(blocks, zero):
    plant = sf.Plant(**blocks | {"D12": zero}, D22=zero, dt=1)
    np.testing.assert_array_equal(plant.D12, np.zeros((6, 2)), strict=True)


@pytest.mark.parametrize(
    ("matrices", "sizes"),
    [
        ((0.5, 1, 1, 1, 1), (1, 1, 1, 1, 1)),
        ((0.5, [1, 0], 1, [1, 0, 0], 1, None, [0, 1, 0], [0, 1]), (1, 2, 1, 3, 1)),
        ((np.eye(2), [0, 1], [1, 0], np.eye(2), [1, 0], None, [0, 1], 1), (2, 1, 1, 2, 1)),
        (([], [], [], [], [], np.ones((3, 2)), [0, 0, 1], [1, 0]), (0, 2, 1, 3, 1)),
    ],
)
def test_scalars_and_vectors_take_the_one_shape_that_fits(matrices, sizes):
    plant = sf.Plant(*matrices, dt=1)
    assert (plant.nx, plant.nw, plant.nu, plant.nz, plant.ny) == sizes


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("fault", ["row", "column", "transposed", "flat", "NaN", "ragged", "cube"])
def test_the_matrix_at_fault_is_blamed(blocks, name, fault):
    M = blocks[name]
    faults = {
        "row": M[1:],
        "column": M[:, 1:],
        "transposed": M.T if name != "A" else M[:, :2],
        "flat": M.ravel(),
        "NaN": M * np.nan,
        "ragged": [[1, 2], [3]],
        "cube": M[None],
    }
    with pytest.raises(sf.InputError) as caught:
        sf.Plant(**blocks | {name: faults[fault]}, dt=1)
    message = str(caught.value)
    # With one block against one, either may be wrong, and the message must name both.
    tie = (name, fault) in [("B2", "column"), ("C2", "row")]
    assert f"{name} is" in message if tie else message.startswith(name)
    assert ("transposed" in message) == (fault == "transposed" and name != "A")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": None}, "dt is missing"),
        ({"dt": True}, "dt is True"),
        ({"dt": False}, "dt is False"),
        ({"dt": -1}, "dt is -1"),
        ({"dt": "0.1"}, "dt is '0.1'"),
        ({"dt": 10**400}, "dt is 1000"),
        ({"A": np.eye(3)}, "A is 3 by 3.*4 states"),
        ({"B1": None}, "B1 is None"),
        ({"B2": np.zeros((4, 0)), "D12": None}, "no controls"),
        ({"C2": []}, "no measurements"),
        ({"D11": 1}, "D11 is one number"),
        ({"A": 1j * np.eye(4)}, "complex"),
        ({"D22": np.zeros((2, 3))}, "D22 has shape"),
        ({"sample_at": 0.1}, "already discrete"),
        ({"dt": 0, "delay_measurement": True}, "sample_at"),
        ({"dt": 0, "sample_at": 1e6}, "overflows"),
        ({"dt": 0, "sample_at": 1e308}, "overflows"),
        ({"names": {"u": ["one"]}}, "2 string"),
        ({"names": {"inputs": []}}, "Unknown signal"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_bad_arguments_name_the_cause(blocks, change, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Plant(**blocks | {"dt": 1} | change)


@pytest.mark.parametrize("disturbances", [1, 5])
def test_discretize_agrees_with_python_control(control, blocks, disturbances):
    blocks |= {name: blocks[name][:, :disturbances] for name in ("B1", "D11", "D21")}
    plant = sf.Plant(**blocks, dt=0, names={"u": ["a", "b"]})
    sampled, expected = plant.discretize(0.3), control.ss(*whole(plant)).sample(0.3)
    for found, wanted in zip(whole(sampled), control.ssdata(expected), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-13)
    assert (sampled.dt, sampled.names) == (0.3, {"u": ("a", "b")})


@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
def test_discretize_is_exact_in_any_unit_of_input(unit):
    plant = sf.Plant(np.diag([-1.0, 0]), [unit, unit], [1, 0], [1, 0], [0, 1], dt=0).discretize(2)
    np.testing.assert_allclose(plant.A, np.diag([np.exp(-2), 1]), rtol=1e-13)
    np.testing.assert_allclose(plant.B1 / unit, [[1 - np.exp(-2)], [2]], rtol=1e-13)


def test_a_plant_with_no_states(control):
    plant = sf.Plant.from_control(control.ss([], [], [], [[1, 2], [3, 0]]), 1, 1, dt=0)
    loop = close_loop(augment(plant.discretize(1), 1), np.array([[5.0, 7.0]]))
    assert response(loop, 2.0) == pytest.approx(1 + 2 * (7 + 5 / 2) * 3)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_the_augmented_loop_is_python_controls_lft(control, blocks, order):
    plant = sf.Plant(**blocks, dt=0.1)
    taps = np.random.default_rng(1).normal(size=(order + 1, 2, 3))
    reference = fir(control, taps, 0.1)
    expected = control.ss(*whole(plant), 0.1).lft(reference, nu=2, ny=3)
    loop = close_loop(augment(plant, order), taps_to_gain(taps))
    for z in np.exp([0.3j, 2j]):
        np.testing.assert_allclose(response(loop, z), expected(z), rtol=1e-9)
        np.testing.assert_allclose(
            response(sf.Controller(taps, 0.1).state_space(), z), reference(z)
        )


@pytest.mark.parametrize("continuous", [False, True])
def test_a_delayed_measurement_gives_the_loop_around_the_real_plant(control, blocks, continuous):
    system = control.ss(*whole(sf.Plant(**blocks, dt=0), D22=0.7), 0 if continuous else 0.1)
    direct, K = sf.Plant.from_control(system, 3, 2), np.arange(6).reshape(2, 3) / 9
    expected = system.lft(control.ss([], [], [], K), nu=2, ny=3)
    np.testing.assert_allclose(response(close_loop(direct, K), 1j), expected(1j), rtol=1e-9)
    sampling = {"sample_at": 0.1} if continuous else {}
    plant = sf.Plant.from_control(system, 3, 2, delay_measurement=True, **sampling)
    K = np.random.default_rng(2).normal(size=(2, 3))
    real = system.sample(0.1) if continuous else system
    expected = real.lft(fir(control, np.array([0 * K, K]), 0.1), nu=2, ny=3)
    np.testing.assert_allclose(response(close_loop(plant, K), 1j), expected(1j), rtol=1e-9)
    assert len(plant.names["x"]) == plant.nx == 7


@pytest.mark.parametrize(
    ("stated", "given", "outcome"),
    [
        (0, None, 0),
        (0.1, None, 0.1),
        (0.1, 0.1, 0.1),
        (0.1, 0.2, "contradicts"),
        (0, 0.1, "sample_at"),
        (True, None, "unspecified"),
        (True, 0, "discrete"),
        (True, 0.5, 0.5),
        (None, None, "no sample time"),
        (None, 0, 0),
        (None, 0.5, 0.5),
    ],
)
def test_every_meaning_of_dt(control, stated, given, outcome):
    system = control.ss(0.5, [[1, 1]], [[1], [1]], np.zeros((2, 2)), dt=stated)
    if isinstance(outcome, str):
        with pytest.raises(sf.InputError, match=outcome):
            sf.Plant.from_control(system, 1, 1, dt=given)
    else:
        assert sf.Plant.from_control(system, 1, 1, dt=given).dt == outcome


def test_signal_names_are_kept(control):
    names = {"inputs": ["gust", "flap"], "outputs": ["load", "pitch"], "states": ["angle"]}
    plant = sf.Plant.from_control(control.ss(-1, [[1, 2]], [[3], [4]], 0, **names), 1, 1)
    expected = {"x": ("angle",), "w": ("gust",), "u": ("flap",), "z": ("load",), "y": ("pitch",)}
    assert plant.names == expected
    assert [matrix.item() for matrix in plant.matrices[:5]] == [-1, 1, 2, 3, 4]


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}])
def test_scipy_systems(blocks, options):
    matrices = whole(sf.Plant(**blocks, dt=0))
    plant = sf.Plant.from_control(scipy.signal.StateSpace(*matrices, **options), 3, 2)
    np.testing.assert_equal(plant.matrices, tuple(blocks.values()))
    assert plant.dt == options.get("dt", 0)


@pytest.mark.parametrize(
    ("system", "counts", "message"),
    [
        (scipy.signal.dlti(0.5, [[1, 1]], [[1], [1]], np.zeros((2, 2))), (1, 1), "unspecified"),
        (scipy.signal.lti(0.5, [[1, 1]], [[1], [1]], np.zeros((2, 2))), (1, 2), "no disturbance"),
        (scipy.signal.lti(0.5, [[1, 1]], [[1], [1]], np.zeros((2, 2))), (2, 1), "none to regulate"),
        (scipy.signal.lti(0.5, [[1, 1]], [[1], [1]], np.zeros((2, 2))), (0, 1), "nmeas must"),
        (scipy.signal.lti([1], [1, 1]), (1, 1), "one input"),
        (np.eye(2), (1, 1), "not ndarray"),
    ],
)
def test_systems_that_are_not_plants(system, counts, message):
    with pytest.raises(sf.InputError, match=message):
        sf.Plant.from_control(system, *counts)


@pytest.mark.parametrize("delay", [1, 15, 40, 80])
def test_a_dead_time_that_entries_share_is_realized_once(control, delay):
    system = control.tf([[[1], [2]], [[3], [6]]], [[[1, -1.1] + [0] * delay] * 2] * 2, 1)
    plant = sf.Plant.from_control(system, 1, 1)
    assert np.count_nonzero(np.abs(np.linalg.eigvals(plant.A)) > 1) == 1
    assert plant.nx == delay + 1
    for point in np.exp([0.01j, 1j, 3j]):
        np.testing.assert_allclose(response(whole(plant), point), system(point), rtol=1e-7)


def test_an_improper_transfer_function_is_named(control):
    system = control.tf([[[1, 0, 0], [1]], [[1], [1]]], [[[1, 1], [1]], [[1], [1, 1]]])
    with pytest.raises(sf.InputError, match="input 0 to output 0 is improper"):
        sf.Plant.from_control(system, 1, 1)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "poles", [[1, -2], [0, 0], [0, 0, 1, -1e3], [1, 1, -1e-2, -50, -300], [0, 0, 0, -0.3]]
)
def test_an_unstable_pole_that_entries_share_is_realized_once(control, poles, scale):
    s = control.tf("s")
    G, W = scale * control.tf([1, 3], np.poly(poles)), (s / 2 + 1) / (s + 1e-3)
    entries = [[W * G, W * G], [0 * G, 1 + 0 * s], [G, G]]
    numerators = [[entry.num[0][0] for entry in row] for row in entries]
    system = control.tf(numerators, [[entry.den[0][0] for entry in row] for row in entries])
    plant = sf.Plant.from_control(system, 1, 1)
    assert plant.nx == len(poles) + 1
    # Beside the weight's slow pole, three integrators give partial fractions of 1e9 that cancel.
    floor = (1e-4 if poles.count(0) > 2 else 1e-8) * abs(G(1j))
    for point in (0.01j, 1j, 30j):
        found = response(whole(plant), point)
        np.testing.assert_allclose(found, system(point), rtol=1e-6, atol=floor)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_random_transfer_matrices_get_minimal_realizations(control, dt):
    random = np.random.default_rng(3)
    for _ in range(20):
        nx, inputs, outputs = random.integers(1, 8), *random.integers(2, 5, size=2)
        A, B, C = (random.normal(size=shape) for shape in [(nx, nx), (nx, inputs), (outputs, nx)])
        D = np.zeros((outputs, inputs))
        columns = [scipy.signal.ss2tf(A, B, C, D, j) for j in range(inputs)]
        numerators = [[column[0][i] for column in columns] for i in range(outputs)]
        system = control.tf(numerators, [[columns[0][1]] * inputs] * outputs, dt)
        plant = sf.Plant.from_control(system, 1, 1)
        assert (plant.nx, plant.dt) == (nx, dt)
        np.testing.assert_allclose(response(whole(plant), 1j), system(1j), rtol=1e-7)
