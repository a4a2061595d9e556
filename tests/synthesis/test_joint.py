"""The PK-step, and `minimize` by the backend's steps alone."""

import numpy as np
import pytest

import sparsefir as sf
from sparsefir import examples, structures
from sparsefir._cli import main
from sparsefir.formulation._builder import Steps, Target
from sparsefir.formulation._gain import Gain
from sparsefir.goals import H2, Decay, Hinf, Margins
from sparsefir.lmi import read_sdpa


def oscillator(dt, **more):
    blocks = [[0, 1], [-1, -0.2]], [[0, 0], [1, 0]], [[0], [1]], [[1, 0], [0, 0]], [[1, 0.5]]
    plant = sf.Plant(*blocks, D12=[[0], [0.3]], D21=[[0, 0.1]], dt=0, **more)
    return plant.discretize(dt) if dt else plant


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("goal", [Hinf(), H2(), Decay(None)])
def test_the_step_is_an_inner_approximation_that_touches_at_its_point(goal, dt):
    plant, random = oscillator(dt), np.random.default_rng(0)
    steps = Steps(Gain(structures.fir()._fitted(plant)), [Target(goal, plant, 50.0)])
    point = {X: np.eye(X.shape[0]) for X in steps.start} | {steps.t: np.zeros(())}
    program, _ = steps.pk_step(point, [np.array([[0.7]])] * len(steps.conditions.products))
    for size in 0, *[0.3] * 20:
        moved = program.unpack(program.start + size * random.uniform(-1, 1, program.size))
        for exact, inner in zip(steps.conditions.lmis, program.lmis, strict=True):
            M, n = inner.evaluate(moved), sum(exact.sizes)
            complement = M[:n, :n] - M[:n, n:] @ np.linalg.solve(M[n:, n:], M[n:, :n])
            spare = np.linalg.eigvalsh(exact.evaluate(moved) - complement)
            assert spare[0] > -1e-10
            assert size or spare[-1] < 1e-10


@pytest.mark.parametrize(("order", "best"), [(0, 1.84599), (1, 1.82840)])
def test_the_steps_alone_reach_the_best_known_norm(order, best):
    example = examples.get("example1-order0")
    result = sf.minimize(example.plant, example.pattern, order=order, strategy="lmi", max_rounds=25)
    assert result.norm == pytest.approx(best, rel=2e-3)
    assert result.mu < (1.002 * result.norm) ** 2
    assert {step.backend for step in result.history} == {"native"}
    assert sf.verify(result)


CASES = [
    (oscillator(0), structures.pid(None, "pd", derivative_filter=0.1), [Hinf()], 0.37),
    (oscillator(0.2), structures.laguerre(None, 1, 0.5), [Hinf()], 0.40),
    (oscillator(0.2), structures.fir(None, 1), [Hinf()], 0.45),
    (oscillator(0), structures.state_space(None, 1), [H2()], 1.45),
    (oscillator(0, D22=[[0.3]]), None, [Hinf(), Decay(0.9)], 0.50),
    ([oscillator(0.2), oscillator(0.2, D22=[[0.3]])], None, [Hinf()], 0.66),
    (oscillator(0.2), None, [Hinf(), Margins(8, 50)], 2.4),
]
BACKENDS = ["native", "cvxopt", "csdp", "clarabel", "sdpa", "picos:qics", "scs"]


@pytest.mark.parametrize(("case", "backend"), list(zip(CASES, BACKENDS, strict=True)))
def test_structures_goals_and_domains_on_the_backends(case, backend):
    plants, structure, goals, gamma = case
    if backend not in sf.available_backends():
        pytest.skip(f"{backend} is not installed")
    options = {"goals": goals, "gamma": gamma, "strategy": "lmi", "backend": backend}
    result = sf.synthesize(plants, structure, **options)
    assert sf.verify(result), result.message
    assert {step.backend for step in result.history} == {backend}


def test_a_decay_rate_that_binds_is_met_with_little_to_spare():
    result = sf.minimize(oscillator(0.2), order=1, decay_rate=3, strategy="lmi", max_rounds=20)
    poles = np.linalg.eigvals(result.controller.closed_loop(oscillator(0.2)).A)
    assert 3 < -np.log(np.abs(poles).max()) / 0.2 < 3.05
    assert sf.verify(result)


def test_the_step_can_have_a_backend_of_its_own():
    pytest.importorskip("cvxopt")
    result = sf.synthesize(
        oscillator(0.2), gamma=0.5, strategy="lmi", backend="native,PK=cvxopt", initial=0
    )
    assert {step.step for step in result.history if step.backend == "cvxopt"} == {"PK"}


def test_an_interruption_keeps_a_proof_from_the_rounds():
    def interrupt(record, seen=[]):  # noqa: B006
        seen.append(record)
        if len(seen) == 6:
            raise KeyboardInterrupt

    result = sf.minimize(oscillator(0.2), strategy="lmi", progress=interrupt)
    assert sf.verify(result)
    assert "interrupted" in result.message


def test_the_step_is_exported(tmp_path):
    sf.save_plant(oscillator(0.2), plant := tmp_path / "plant.json")
    out, flags = tmp_path / "step.dat-s", ["--gamma", "0.4", "--step", "PK", "--strategy", "lmi"]
    assert main(["export", "step", str(plant), *flags, "--out", str(out)]) == 0
    assert read_sdpa(out).size == 3 + 1 + 1 + 1  # P, K, t and S
