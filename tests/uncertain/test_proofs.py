"""Proofs over a set of plants, against sweeps of plain plants that are built by hand."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.linalg import expm

import sparsefir as sf
from sparsefir._problem import covering
from sparsefir._proof.enclosure import Enclosure
from sparsefir._proof.sets.held import held
from sparsefir._provers.box import cover
from sparsefir.uncertain import Dynamic, Real

G = sf.goals
RANGES = {"k": (1.0, 2.0), "m": (0.8, 1.3)}


def reals(ranges=RANGES):
    return {name: Real(name, np.mean(ends), within=ends) for name, ends in ranges.items()}


def mass(k, m, **sampling):
    """A mass on a spring, with the parameters in A, both B and C1."""
    A, B = [[0, 1], [-k / m, -0.3 / m]], [0, 1 / m]
    return sf.Plant(A, B, B, [[k, 0], [0, 0]], [0.3, 1], D12=[0, 0.5], dt=0, **sampling)


def swept(build, law, goal, ranges=RANGES, count=3):
    """Return the goal's highest value on a grid of certain plants."""
    grid = itertools.product(*(np.linspace(*ends, count) for ends in ranges.values()))
    return max(goal._value(build(*point), law) for point in grid)


def gain(value, dt=0):
    return sf.Controller([np.atleast_2d(value)], dt=dt)


@pytest.fixture
def _roughly(monkeypatch):
    """Stop at the gap that is accepted after much work."""
    monkeypatch.setattr(cover, "_GAP_FOR_WORK", 1.0)
    monkeypatch.setattr(covering, "_TIGHT_GAPS", covering._TIGHT_GAPS[:1])


@pytest.mark.usefixtures("_roughly")
@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("goal", [G.Hinf(), G.H2(), G.Decay(None), G.Margins(None, None)], ids=repr)
def test_each_kind_of_value_is_proved_close_to_its_worst(goal, dt):
    sampling, law = {"sample_at": dt} if dt else {}, gain(-0.8, dt)
    ranges = {"k": (1.2, 1.8), "m": (0.9, 1.1)}
    result = sf.certify(mass(**reals(ranges), **sampling), law, goals=[goal])
    worst = swept(lambda k, m: mass(k, m, **sampling), law, goal, ranges)
    assert result.status == "certified", result.message
    assert worst < result.bound < 1.05 * worst


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("limit", ["decay", "damping", "frequency"])
def test_a_limit_on_the_poles_is_proved_only_where_it_holds(limit, dt):
    sampling, law = {"sample_at": dt} if dt else {}, gain(-0.8, dt)
    share = swept(lambda k, m: mass(k, m, **sampling), law, G.Poles(**{limit: 0.5}))
    for room, status in (1.04, "certified"), (0.99, "not_found"):
        factor = share * room if limit == "frequency" else 1 / (share * room)
        goals = [G.Poles(**{limit: 0.5 * factor})]
        assert sf.certify(mass(**reals(), **sampling), law, goals=goals).status == status


def resonances(k):
    A = [[0, 1, 0, 0], [-k, -0.02, 0, 0], [0, 0, 0, 1], [1, 0, -1.37, -0.02]]
    return sf.Plant(A, [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1], dt=0)


def test_resonances_that_meet_inside_the_box_are_proved_tightly():
    law = gain(-0.01)
    result = sf.certify(resonances(Real("k", 2.5, within=(0.5, 3))), law)
    worst = swept(resonances, law, G.Hinf(), {"k": (1.36, 1.38)}, 5)
    assert worst < result.bound < 1.02 * worst


@pytest.mark.usefixtures("_roughly")
@pytest.mark.parametrize("dt", [0, 0.05])
def test_input_uncertainty_is_proved_close_to_the_closed_form(dt):
    """With one loop, the worst-case gain is ``|W1| / (|1 + L| - |WI L|)``."""
    W1, WI = ([0.5, 0.1], [1, 1e-4]), ([1, 0.2], [0.5, 1])
    g = Real("g", 1, within=(0.8, 1.2))
    sampling = {"sample_at": dt} if dt else {}
    plant = sf.Plant.mixed_sensitivity(([g], [1, 2, 1]), W1, input_uncertainty=WI, **sampling)
    result = sf.certify(
        plant,
        sf.Controller.from_control((1.0 * bool(dt), dt or 1, 0.5, 1.0, dt)),
    )
    assert result.status == "certified", result.message
    assert result.norm < result.bound < 1.05 * result.norm
    if not dt:
        s = 1j * np.geomspace(1e-5, 1e3, 4000)
        L = np.linspace(0.8, 1.2, 5)[:, None] * (1 + 0.5 / s) / (s + 1) ** 2
        w1, wi = (np.polyval(n, s) / np.polyval(d, s) for n, d in (W1, WI))
        worst = np.max(abs(w1) / (abs(1 + L) - abs(wi * L)))
        assert worst < result.bound < 1.05 * worst


def test_margins_in_two_channels_are_proved_close_to_their_mu():
    def plant(a):
        return sf.Plant([[-1, 8 * a], [-0.1, -2]], np.eye(2), np.eye(2), np.eye(2), np.eye(2), dt=0)

    law, goal = gain(-np.diag([2.0, 1.0])), G.Margins(None, None)
    result = sf.certify(plant(Real("a", 1, within=(0.5, 2))), law, goals=[goal])
    worst = max(goal._attained(plant(a), law) for a in (0.5, 1, 2))
    assert worst < result.bound < 1.04 * worst


def test_an_opened_loop_is_proved_without_the_states_that_it_leaves_unstable():
    def plant(a):
        B2 = [[1, 0], [0, 1]]
        return sf.Plant([[-a, 0], [1, 0]], [1, 0], B2, [1, 0], np.eye(2), dt=0)

    law, goal = gain(-np.eye(2)), G.Hinf(opened=["u[1]"])
    result = sf.certify(plant(Real("a", 1, within=(0.5, 2))), law, goals=[goal])
    assert 1 / 1.5 < result.bound < 1.02 / 1.5


@pytest.mark.usefixtures("_roughly")
@pytest.mark.parametrize("seed", range(6))
def test_no_plant_of_a_random_set_exceeds_the_bound(seed):
    random = np.random.default_rng(seed)
    M = random.normal(size=(3, 5, 5)) * [[[0.5]], [[0.15]], [[0.15]]]
    M[1:] *= random.random((2, 5, 5)) < 0.2
    M[0, :3, :3] -= 1.5 * np.eye(3)
    goal, dt = [G.Hinf(), G.H2(), G.Decay(None)][seed % 3], 0.3 * (seed % 2)
    if isinstance(goal, G.H2) and not dt:
        M[:, 3:, 3] = 0
    options = {"sample_at": dt, "delay_measurement": seed == 3} if dt else {}

    def plant(a, b):
        W = M[0] + M[1] * a + M[2] * (a / (2 + b))
        (A, B1, B2), (C1, D11, D12), (C2, D21, D22) = (
            np.hsplit(rows, [3, 4]) for rows in np.vsplit(W, [3, 4])
        )
        return sf.Plant(A, B1, B2, C1, C2, D11, D12, D21, D22=D22, dt=0, **options)

    ranges, law = {"a": (-1, 1), "b": (-1, 1)}, gain(-0.3, dt)
    result = sf.certify(plant(**reals(ranges)), law, goals=[goal])
    worst = swept(plant, law, goal, ranges, 4)
    assert result.status == "certified", result.message
    assert worst < result.bound < 1.1 * max(worst, result.norm)


@pytest.mark.parametrize("seed", range(8))
def test_the_remainder_bounds_every_exact_sample(seed):
    """Given the true mean of p, the next state and the mean of q are within the remainder."""
    random, n, r = np.random.default_rng(seed), 3, 2
    form = random.normal(size=(n + r, n + r + 1)) * np.r_[[1] * n, [0.15] * r, 1]
    form[0, 0] -= 100 * (seed % 2)
    dt, ports, others = 0.4, slice(n, n + r), np.r_[:n, n + r]
    sample, R = held(Enclosure.of(form), n, dt)
    for d in [*itertools.product([-1, 1], repeat=r), random.uniform(-1, 1, r)]:
        q = np.linalg.solve(np.eye(r) - form[ports, ports] * d, form[ports][:, others])
        flow = np.zeros((n + 1 + r,) * 2)
        flow[:n, : n + 1], flow[n + 1 :, : n + 1] = (
            dt * (form[:n, others] + form[:n, ports] * d @ q),
            q,
        )
        start = random.normal(size=n + 1)
        x, _, mean = np.split(expm(flow)[:, : n + 1] @ start, [n, n + 1])
        modelled, v = np.split(sample.middle @ np.r_[start[:n], d * mean, start[n]], [n + r])
        assert np.all(abs(np.r_[x, mean] - modelled) <= R @ abs(v))


@pytest.fixture(scope="module")
def proved():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cover, "_MOST_ADDED", 8)  # filters of order 2 at most, so the box is split
        result = sf.certify(mass(**reals()), gain(-0.8), goals=[G.H2(below=1.02), G.Hinf(below=5)])
    assert len(result.certificates[0].pieces) > 1
    return result


def test_the_pieces_are_stored_and_audited(proved, tmp_path):
    sf.save_result(proved, tmp_path / "result.json")
    loaded = sf.load_result(tmp_path / "result.json")
    assert loaded.status == "certified"
    assert sf.verify(loaded).ok
    first, second = loaded.certificates
    forged = dataclasses.replace(first, pieces=first.pieces[1:])
    assert "gap" in str(
        sf.verify(dataclasses.replace(loaded, certificates=(forged, second))).reasons
    )


def changed(pieces, **fields):
    return (pieces[0]._replace(**fields), *pieces[1:])


FORGERIES = {
    "does not cover": lambda x: (),
    "leave a gap": lambda x: changed(x, box=x[0].box * 0.999 + x[0].box.mean(axis=0) * 0.001),
    "overlap": lambda x: (x[1], *x[1:]),
    "not a part": lambda x: changed(x, box=x[0].box[::-1]),
    "not positive definite": lambda x: (
        x[0]._replace(box=x[-1].box),
        *x[1:-1],
        x[-1]._replace(box=x[0].box),
    ),
    "do not fit": lambda x: changed(x, multipliers=x[0].multipliers[1:]),
    "not symmetric": lambda x: changed(x, P=np.triu(x[0].P)),
    "not real and finite": lambda x: changed(x, P=x[0].P * np.nan),
    "well posed": lambda x: changed(x, basis=0 * x[0].basis),
    "Nothing bounds": lambda x: changed(x, impulse=()),
}


@pytest.mark.parametrize("reason", FORGERIES)
def test_forged_pieces_are_rejected(proved, reason):
    own = proved.certificates[0]
    forged = dataclasses.replace(own, pieces=FORGERIES[reason](own.pieces))
    verdict = forged.check(proved.plant, proved.controller)
    assert not verdict.holds
    assert reason in verdict.reason


def test_a_proof_serves_no_other_set_and_no_lower_bound(proved):
    own, law = proved.certificates[0], proved.controller
    assert not dataclasses.replace(own, bound=0.999 * proved.norm).check(proved.plant, law).holds
    assert not own.check(mass(**reals({"k": (1.0, 2.5), "m": (0.8, 1.3)})), law).holds
    nominal = sf.certify(proved.plant.at(), law, goals=[G.H2()]).certificates[0]
    assert not dataclasses.replace(nominal, bound=100.0).check(proved.plant, law).holds


@pytest.mark.parametrize(
    ("ends", "P", "D"),
    [((-2, 1), 1.0, -1.0), ((1, 2), -1.0, 1.0)],
    ids=["an indefinite multiplier", "an unstable centre"],
)
def test_an_inequality_alone_does_not_prove_stability(ends, P, D):
    """The second inequality holds on the whole axis, though every plant is unstable."""
    stable = sf.Plant(Real("a", -1.5, within=(-2, -1)), 1, 1, 1, 1, dt=0)
    (own,) = sf.certify(stable, gain(0.0), goals=[G.Poles()]).certificates
    piece = own.pieces[0]._replace(basis=np.eye(1), P=P * np.eye(1), multipliers=(D * np.eye(1),))
    plant = sf.Plant(Real("a", ends[0], within=ends), 1, 1, 1, 1, dt=0)
    assert not dataclasses.replace(own, pieces=(piece,)).check(plant, gain(0.0)).holds
    honest = piece._replace(P=np.eye(1), multipliers=(np.eye(1),))
    assert dataclasses.replace(own, pieces=(honest,)).check(stable, gain(0.0)).holds


@pytest.mark.parametrize(
    ("goal", "reason"),
    [(G.Decay(0.1), "any stable poles"), (G.Step(1, 1, overshoot=0.1), "No inequality")],
)
def test_a_goal_that_cannot_be_proved_is_refused_by_name(goal, reason):
    plant = sf.Plant(-1, [1, 1], 1, [0.5, 1], 1, dt=0).with_uncertainty(Dynamic(0, 0))
    with pytest.raises(sf.InputError, match=rf"{type(goal).__name__}.*{reason}"):
        sf.minimize(plant, goals=[G.Hinf(), goal])


def test_a_rounded_controller_is_proved_again(proved):
    rounded = sf.quantize(proved, 8)
    assert rounded.status == "certified"
    assert rounded.certificates[0].pieces


def test_an_interruption_keeps_what_is_proved(monkeypatch):
    """With filters of order 2 at most, the fourth program is the first for a half of the box."""
    monkeypatch.setattr(cover, "_MOST_ADDED", 8)
    steps = []

    def progress(record):
        steps.append(record.step)
        if steps.count("box") == 4:
            raise KeyboardInterrupt

    result = sf.certify(mass(**reals()), gain(-0.8), goals=[G.H2()], progress=progress)
    assert result.status == "certified"
    assert "More time may narrow" in result.message
