"""The checker validates what a claim leaves out, and its own factors and arithmetic."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import sparsefir as sf
from benchmarks import rational
from claims import Static
from sparsefir._proof import Channel, Evidence, check, definiteness
from sparsefir._proof.enclosure import SparseEnclosure
from sparsefir._proof.stability import hull_is_stable
from sparsefir.goals import H2, Decay, Hinf, Margins

csr = scipy.sparse.csr_array


def two_states(pole=0.9, drives=0.0, seen=0.0):
    """The first state drives the second, which is marked as a weight's."""
    plant = sf.Plant([[0.5, drives], [1, pole]], [1, 0], [1, 0], [0, 1], [1, seen], dt=1)
    plant._weight_states = (1,)
    return plant


@pytest.mark.parametrize(
    ("plant", "kind", "reason"),
    [
        (two_states(), "decay", ""),
        (two_states(pole=1.0), "decay", "not proved stable"),
        (two_states(drives=1e-300), "decay", "feeds back"),
        (two_states(seen=1e-300), "decay", "feeds back"),
        (two_states(), "gain", "Only a claim about poles"),
    ],
)
def test_a_state_is_left_out_only_if_it_is_stable_and_outside_the_loop(plant, kind, reason):
    claim = Static(plant, np.zeros((1, 1))).claim
    claim = claim._replace(kind=kind, bound=2.0, channel=Channel(exempt=(1,)))
    verdict = check(claim, Evidence(2 * np.eye(1)))
    assert verdict.holds == (not reason)
    assert reason in verdict.reason


def test_an_unstable_state_is_not_excused_as_a_weights():
    result = sf.synthesize(two_states(pole=1.5), goals=[Decay(0.1)])
    assert result.status == "infeasible"
    assert sf.verify(result)


def test_a_weights_state_that_is_measured_must_decay_too():
    gain = sf.Controller([[[0.0]]], 1)
    assert sf.certify(two_states(), gain, [Decay(0.5)]).status == "certified"
    assert sf.certify(two_states(seen=1), gain, [Decay(0.5)]).status == "not_found"


def test_stable_corners_do_not_make_a_stable_hull():
    corner = np.array([[-1.0, 3.0], [0.0, -1.0]])
    assert hull_is_stable([corner, 2 * corner], 0)
    assert not hull_is_stable([corner, corner.T], 0)
    assert hull_is_stable([corner - 3 * np.eye(2), corner.T - 3 * np.eye(2)], 0)


def test_a_scaling_cannot_shrink_a_norm():
    claim = Static(sf.Plant(0.5, 1, 0, 1, 0, dt=1), np.zeros((1, 1))).claim
    claim = claim._replace(bound=3.0, channel=Channel(scaling=np.ones((1, 1))))
    assert "A scaling" in check(claim, Evidence(2 * np.eye(1))).reason


def test_an_unstable_weight_has_no_proof():
    weight = np.array([[2.0]]), np.zeros((1, 1)), np.zeros((1, 1)), np.eye(1)
    loop = Static(sf.Plant(0.5, 1, 0, 1, 0, dt=1), np.zeros((1, 1)), weight)
    assert not any(loop.check("gain", 3.0, np.diag([2.0, x])).holds for x in (-1, 0, 1))


def test_a_feedthrough_that_the_controller_cancels_leaves_a_finite_h2_norm():
    plant = sf.Plant(-2, 3, 1, 3, 1, D11=1, D12=1, D21=1, dt=0)  # the loop is 4 / (s + 3)
    result = sf.certify(plant, sf.Controller([[[-1]]], 0), [H2()])
    assert result.norm == pytest.approx(4 / 6**0.5)
    assert sf.verify(result)
    assert sf.certify(plant, sf.Controller([[[-0.9]]], 0), [H2()]).status == "not_found"
    with pytest.raises(sf.InputError, match="Fix those gains"):
        sf.minimize(plant, goals=[H2()])
    fixed = sf.minimize(plant, sf.structures.fir(fixed=-1), goals=[H2()])
    assert fixed.norm == pytest.approx(result.norm)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_product_that_underflows_cannot_hide_a_loop(sparse):
    """The gain round the loop is 1e10, though B2 K is below the least double."""
    form = csr if sparse else np.array
    blocks = [[0, 0], [1e200, 0]], [0, 1], [1e-170, 0], [[0, 1e-101]], [[0, 1e150]]
    loop = Static(sf.Plant(*blocks, dt=1, sparse=sparse), form([[1e-170]]))
    assert not loop.check("gain", 2.0, form(np.diag([1e-200, 4e200]))).holds


def test_a_sparse_enclosure_holds_the_exact_product_through_underflow():
    rng = np.random.default_rng(0)
    for scales in (1, 1, 1), (1e-170, 1e-170, 1e250):
        factors = [s * rng.normal(size=(6, 6)) * (rng.random((6, 6)) < 0.4) for s in scales]
        (A, B, C), (X, Y, Z) = map(rational.of, factors), map(SparseEnclosure.of, factors)
        found = X @ Y @ Z - Y * 0.3
        middle, radius = rational.of(found.middle.toarray()), rational.of(found.radius.toarray())
        assert (abs(A @ B @ C - B * rational.of(np.array([[0.3]])) - middle) <= radius).all()


def test_a_wrong_factor_proves_nothing(monkeypatch):
    M, splu = np.array([[1.0, 2.0], [2.0, 1.0]]), scipy.sparse.linalg.splu
    identity = scipy.sparse.csc_array(np.eye(2))
    monkeypatch.setattr(scipy.sparse.linalg, "splu", lambda _, **options: splu(identity, **options))
    monkeypatch.setattr(definiteness.lapack, "dpotrf", lambda *_, **__: (np.eye(2), 0))
    monkeypatch.setattr(scipy.linalg, "eigvalsh", lambda *_, **__: [0.5])
    assert not definiteness.sparse_definiteness(csr(M), csr((2, 2))).holds
    assert not definiteness.definiteness(M).holds


def test_a_hub_is_factored():
    star = scipy.sparse.eye_array(400, format="lil")
    for weight, holds in (0.05, True), (0.0501, False):  # singular at 1 / sqrt(399)
        star[0, 1:] = star[1:, 0] = weight
        assert definiteness.sparse_definiteness(csr(star), csr((400, 400))).holds == holds


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize(("nu", "ny"), [(1, 2), (2, 1)])
def test_every_goal_is_checked_alike_on_a_sparse_plant(dt, nu, ny):
    rng = np.random.default_rng(nu)

    def drawn(*shapes):
        return [0.3 * rng.normal(size=shape) for shape in shapes]

    A, *blocks, D22 = drawn((3, 3), (3, 2), (3, nu), (2, 3), (ny, 3), (ny, nu))
    A_k, *law = drawn((2, 2), (2, ny), (nu, 2), (nu, ny))
    given = sf.Controller.from_control((A_k - (not dt) * np.eye(2), *law, dt))
    dense, sparse = (
        sf.Plant(A - (not dt) * np.eye(3), *blocks, D22=D22, dt=dt, sparse=x) for x in (False, True)
    )
    goals = [Hinf(0, weight=2), H2(outputs=1), Decay(None), Margins(None, None, at="output")]
    for goal in goals:
        result = sf.certify(dense, given, [goal])
        (found,) = result.certificates
        for factor in 1, 0.99:
            bound = factor * found.bound
            own = type(found)(found.goal, 0, bound, csr(found.P))
            assert own.check(sparse, given).holds == (factor == 1)
    loop = Hinf()._loop(dense, given).closed()
    assert np.allclose(whole(loop), whole(given.closed_loop(dense)))


def whole(system):
    return np.block([[system.A, system.B], [system.C, system.D]])
