"""Designs on sparse plants. Each certificate is checked again with dense NumPy alone."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse

import sparsefir as sf
from sparsefir import examples

CHAIN = examples.chain(12, uneven=True, grounded=True, sparse=True)


def tree(cells):
    children = np.arange(1, cells)
    half = scipy.sparse.csr_array((np.ones(cells - 1), (children, children // 3)), (cells, cells))
    return examples._cells("tree", half + half.T, sparse=True)


def assert_proved(result):
    assert result.status == "certified", result.message
    assert scipy.sparse.issparse(result.P)
    plant, P = sf.Plant(*result.plant.matrices, dt=result.plant.dt), result.P.toarray()
    taps = np.asarray(result.controller.taps)
    assert not taps[~np.asarray(result.pattern)].any()
    controller = sf.Controller(taps, plant.dt)
    A, B, C, D, dt = controller.closed_loop(plant)
    states, cross = (P - A @ P @ A.T, A @ P @ C.T) if dt else (-A @ P - P @ A.T, P @ C.T)
    outputs = result.mu * np.eye(len(C)) - D @ D.T - (C @ P @ C.T if dt else 0)
    np.linalg.cholesky(P)
    np.linalg.cholesky(
        np.block([[states - B @ B.T, cross + B @ D.T], [cross.T + D @ B.T, outputs]])
    )
    (certificate,) = result.certificates
    assert certificate.check(result.plant, result.controller).holds
    assert dataclasses.replace(certificate, P=P).check(plant, controller).holds
    assert result.norm == pytest.approx(sf.certify(plant, controller).norm, rel=1e-3)


@pytest.mark.parametrize(
    ("example", "options"),
    [
        (CHAIN, {"order": 1}),
        (examples.chain(40, sparse=True), {}),
        (examples.lattice(4, sparse=True), {"strategy": "lmi", "max_gain": 2.5}),
        (tree(20), {}),
    ],
    ids=["grounded", "chain", "lattice", "tree"],
)
def test_a_network_is_certified(example, options):
    seen = []
    result = sf.synthesize(
        example.plant, example.pattern, mu=example.mu, progress=seen.append, **options
    )
    assert_proved(result)
    assert (result.mu, result.order) == (example.mu, options.get("order", 0))
    assert abs(result.controller.taps[0]).max() <= options.get("max_gain", np.inf)
    assert result.solvers == ("native",)
    assert list(result.history) == seen
    assert "width" in result.message


def test_neither_the_order_nor_the_units_of_the_states_matter():
    random = np.random.default_rng(0)
    A, B1, B2, C1, C2, _, D12, _ = CHAIN.plant.matrices
    d, order = 10 ** random.uniform(-4, 4, A.shape[0]), random.permutation(A.shape[0])
    T, inverse = np.diag(d)[order], np.diag(1 / d)[:, order]
    matrices = T @ A @ inverse, T @ B1, 1e5 * T @ B2, 1e3 * C1 @ inverse, C2 @ inverse
    plant = sf.Plant(*matrices, D12=1e8 * D12, dt=0.5, sparse=True)
    result = sf.synthesize(plant, CHAIN.pattern, gamma=7e3)
    assert result.certificates[0].check(plant, result.controller).holds
    assert result.P.nnz < 8 * plant.nx


def test_a_hub_keeps_the_program_sparse():
    leaves = np.arange(1, 300)
    half = scipy.sparse.csr_array((np.full(299, 0.01), (leaves, 0 * leaves)), (300, 300))
    example = examples._cells("star", half + half.T, sparse=True)
    result = sf.synthesize(example.continuous, example.pattern, gamma=1.2)
    assert (result.status, result.P.nnz) == ("certified", 300)


def test_a_loop_that_the_first_guess_leaves_unstable_is_stabilized():
    example = examples.get("example2-order0")
    result = sf.minimize(sf.Plant(*example.plant.matrices, dt=0.05, sparse=True), example.pattern)
    assert_proved(result)
    assert result.norm < example.printed_norm


def test_a_plant_with_no_states_or_no_links_is_certified():
    none, I = np.zeros((0, 2)), np.eye(2)
    static = sf.Plant([], none, none, none.T, none.T, I, I, I, dt=1, sparse=True)
    assert sf.synthesize(static, I, gamma=0.5).norm < 0.5
    unlinked = sf.minimize(sf.Plant(I / 2, I, I, I, I, dt=1, sparse=True), 0 * I)
    assert_proved(unlinked)
    assert unlinked.norm == pytest.approx(2)


def test_a_continuous_plant_is_certified():
    assert_proved(sf.synthesize(CHAIN.continuous, CHAIN.pattern.toarray(), gamma=5))


def test_minimize_reaches_the_chains_exact_optimum():
    example = examples.chain(12, sparse=True)
    result = sf.minimize(example.plant, example.pattern)
    assert_proved(result)
    assert example.floor * (1 - 1e-6) <= result.norm < result.mu**0.5 < 1.01 * example.floor


def test_minimize_improves_on_its_start_as_the_dense_path_does():
    example, dense = examples.lattice(2, sparse=True), examples.lattice(2)
    result = sf.minimize(example.plant, example.pattern, initial=-1.0 * example.pattern)
    assert_proved(result)
    assert result.norm < 1.005 * sf.minimize(dense.plant, dense.pattern).norm


def test_certify_widens_until_the_bound_is_tight_and_refuses_an_unstable_loop():
    controller = sf.Controller([-1.0 * CHAIN.pattern], 0.5)
    result = sf.certify(CHAIN.plant, controller)
    assert_proved(result)
    assert result.controller is controller
    assert result.mu**0.5 < 1.01 * result.norm
    example = examples.lattice(2, sparse=True)
    unstable = sf.certify(example.plant, sf.Controller([0.01 * example.pattern], 0.1))
    assert (unstable.status, unstable.norm, unstable.P) == ("not_found", np.inf, None)


def test_a_target_below_the_floor_is_not_found_after_widening():
    example = examples.chain(8, sparse=True)
    result = sf.synthesize(
        example.plant, example.pattern, gamma=0.9 * example.floor, strategy="lmi"
    )
    assert (result.status, result.controller) == ("not_found", None)
    assert result.norm == pytest.approx(example.floor, rel=0.01)
    assert "width 1" not in result.message


def test_the_time_limit_ends_a_search():
    for design in sf.minimize, lambda *given, **options: sf.synthesize(*given, gamma=7, **options):
        result = design(CHAIN.plant, CHAIN.pattern, time_limit=1e-6)
        assert result.status == "not_found"
        assert "time limit" in result.message


def test_an_interrupt_keeps_the_best_design():
    def interrupt(record):
        if record.step == "PK":
            raise KeyboardInterrupt

    result = sf.minimize(CHAIN.plant, CHAIN.pattern, strategy="lmi", progress=interrupt)
    assert_proved(result)
    assert "interrupted" in result.message


def test_algorithm_2_finds_the_papers_pattern():
    example = examples.chain(8, sparse=True)
    found = sf.discover_pattern(example.plant, mu=80, prune=False)
    assert_proved(found.result)
    assert (found.guess != example.pattern).nnz == 0
    assert found.links <= 8


def test_discovery_keeps_free_groups_and_avoids_forbidden_links():
    example = examples.chain(3, grounded=True, sparse=True)
    costs, forbidden = np.r_[0, np.ones(5)], np.zeros((3, 6))
    forbidden[:, 4] = 1
    options = {"group": "sensor", "costs": costs, "forbidden": forbidden, "reweightings": 2}
    found = sf.discover_pattern(example.plant, gamma=9, **options)
    assert_proved(found.result)
    used = found.pattern.toarray().any(axis=0)
    assert (used[0], used[4]) == (True, False)
    assert found.cost == used[1:].sum() < 4


def test_another_backend_takes_the_same_steps():
    pytest.importorskip("clarabel")
    example = examples.lattice(2, sparse=True)
    result = sf.synthesize(example.plant, example.pattern, gamma=1.5, backend="clarabel")
    assert_proved(result)
    assert result.solvers == ("clarabel",)


def test_a_result_can_be_saved_and_rounded(tmp_path):
    result = sf.synthesize(CHAIN.plant, CHAIN.pattern, gamma=7)
    sf.save_result(result, tmp_path / "result.json")
    assert_proved(sf.load_result(tmp_path / "result.json"))
    assert_proved(sf.quantize(result, 8))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"goals": [sf.goals.H2()], "strategy": "lmi"}, "auto"),
        ({"goals": [sf.goals.Hinf(), sf.goals.Poles()], "strategy": "paper"}, "auto"),
        ({"objective": "l1"}, "objective"),
        ({"plant": [CHAIN.plant, CHAIN.plant._dense()]}, "all or none"),
        ({"plant": CHAIN.continuous, "order": 1}, "continuous"),
        ({"plant": CHAIN.plant._with(D22=CHAIN.pattern.T), "strategy": "lmi"}, "D22"),
        ({"pattern": CHAIN.pattern.T}, "transposed"),
        ({"pattern": 2 * CHAIN.pattern}, "only 0 and 1"),
        ({"pattern": [CHAIN.pattern] * 2, "order": 3}, "order=1"),
        ({"initial": np.ones((12, 24))}, "outside the pattern"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(changes, words):
    with pytest.raises(sf.InputError, match=words):
        sf.synthesize(**{"plant": CHAIN.plant, "pattern": CHAIN.pattern, "gamma": 7} | changes)


def test_the_lower_bound_refuses_a_sparse_plant():
    with pytest.raises(sf.InputError, match="needs a dense plant"):
        sf.lower_bound(CHAIN.plant)


def test_a_proof_that_may_pass_the_time_limit_is_announced_first():
    large = examples.lattice(30, sparse=True)
    result = sf.synthesize(large.plant, large.pattern, mu=large.mu, time_limit=1e-6)
    (notice,) = result.history
    assert notice.step == "notice" and "after its time limit" in notice.stop
    assert not sf.synthesize(CHAIN.plant, CHAIN.pattern, gamma=7, time_limit=1e-6).history


def test_a_plain_fir_structure_stands_for_its_pattern_and_order():
    small = tree(5)
    result = sf.synthesize(small.plant, sf.structures.fir(small.pattern, order=1), mu=small.mu)
    assert_proved(result)
    assert result.order == 1


def with_mass(plant, E):
    A, B1, B2, *others = plant.matrices
    return sf.Plant(E @ A, E @ B1, E @ B2, *others, E=E, dt=plant.dt, sparse=True)


@pytest.mark.parametrize(
    ("plant", "strategy", "gamma"),
    [(CHAIN.continuous, "lmi", 7), (CHAIN.plant, "lmi", 7), (CHAIN.plant, "paper", 30)],
)
def test_the_steps_take_a_mass_matrix_of_small_blocks_and_name_any_other(plant, strategy, gamma):
    lumped = scipy.sparse.diags_array([np.arange(1.0, 25), np.ones(12)], offsets=(0, 12))
    result = sf.synthesize(with_mass(plant, lumped), CHAIN.pattern, gamma=gamma, strategy=strategy)
    assert result.plant.E is not None and sf.verify(result).reasons == ()
    assert_proved(dataclasses.replace(result, plant=plant))
    coupled = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=(-1, 0, 1), shape=(24, 24))
    with pytest.raises(sf.InputError, match="mass matrix E must have blocks"):
        sf.synthesize(with_mass(plant, coupled), CHAIN.pattern, gamma=gamma, strategy=strategy)


def test_the_width_of_p_does_not_fall_as_a_chain_grows(monkeypatch):
    monkeypatch.setattr("sparsefir._methods.sparse.graph._MOST_ENTRIES", 10)
    result = sf.synthesize(CHAIN.plant, CHAIN.pattern, gamma=7, strategy="lmi")
    assert_proved(result)
    assert "width 1" in result.message
