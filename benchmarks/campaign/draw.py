"""Drawing a problem. Each feature is a function that may change the case, and names what it did."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import sparsefir as sf
from benchmarks.campaign import hard, judge
from benchmarks.campaign.model import Model, growth, is_stable, sampled
from sparsefir import goals, structures
from sparsefir.uncertain import Real

Random = np.random.Generator


@dataclass
class Case:
    """A problem, as sparsefir is given it and as the judge knows it."""

    features: list[str] = field(default_factory=list)
    models: list[Model] = field(default_factory=list)  # before any sampling
    sample_at: float | None = None
    late: bool = False
    sparse: bool = False
    hull: bool = False
    is_hard: bool = False
    plants: list[sf.Plant] = field(default_factory=list)
    judged: list[Model] = field(default_factory=list)  # the judge's own copies of `plants`
    pattern: Any = None
    structure: Any = None
    is_fir: bool = True
    terms: Callable[[Any], list[Any]] | None = None  # the filter of each gain, at these points
    tied: Any = None
    limit: float = math.inf
    reference: Any = None  # a controller on the pattern, near whose values the bounds are set
    goals: list[Any] = field(default_factory=list)
    task: str = "certify"
    gamma: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    precision: Any = None
    limits: Any = None  # for anti-windup
    members: list[Model] = field(default_factory=list)  # of an uncertain plant, as they are judged

    @property
    def dt(self) -> float:
        return self.sample_at or self.models[0].dt

    @property
    def is_plain(self) -> bool:
        """Whether the plants are still to be made from `models`, and so may be changed."""
        return not self.plants


def model(case: Case, random: Random) -> str:
    """Draw a random plant, a process under weights, or a plant whose poles crowd together."""
    if (kind := random.random()) < 0.04:
        plant = hard.twin(hard.FAMILIES[random.integers(4)](random), random, exact=True)[0]
        case.is_hard = True
        return _adopted(case, [plant], "crowded poles")
    if kind < 0.14:
        return _process(case, random)
    (nx, nw), (nu, ny), dt = (
        random.integers(1, 5, 2),
        random.integers(1, 3, 2),
        random.choice([0, 0, 0.5]),
    )
    nz = nu + int(random.integers(2))
    shapes = (nx, nx), (nx, nw), (nx, nu), (nz, nx), (ny, nx), (nz, nw), (nz, nu), (ny, nw)
    A, *rest = (random.standard_normal(shape) for shape in shapes)
    excess = growth(A, dt) + random.uniform(-0.15, 1)  # so that an eighth are unstable
    A = A * math.exp(-excess * dt) if dt else A - excess * np.eye(nx)
    rest[4:] = [
        D * (random.random() < share) for D, share in zip(rest[4:], (0.3, 0.8, 0.5), strict=True)
    ]
    case.models = [Model._make([A, *rest, np.zeros((ny, nu)), float(dt), 0])]
    return "discrete" if dt else "continuous"


def _process(case: Case, random: Random) -> str:
    (gain, lag), delay = 2 ** random.uniform(-1, 1, 2), random.choice([0, random.uniform(0, 1)])
    options: Any = {"sample_at": 0.4} if random.random() < 0.5 else {"pade": 2}
    processes = [([share * gain], [lag, 1]) for share in (1, 1.3)[: random.integers(1, 3)]]
    plants = [
        sf.Plant.mixed_sensitivity(G, ([0.5, 0.3], [1, 0.03]), 0.2, delays=delay, **options)
        for G in processes
    ]
    return _adopted(case, plants, "mixed sensitivity", weights=1)


def _adopted(case: Case, plants: list[sf.Plant], name: str, weights: int = 0) -> str:
    case.models = [Model._make([*each.matrices, each.D22, each.dt, weights]) for each in plants]
    case.plants, case.judged = plants, case.models
    return name


def sampling(case: Case, random: Random) -> str | None:
    if case.is_plain and not case.dt and random.random() < 0.5:
        case.sample_at = float(10 ** random.uniform(-2, 0.3))
        return "sampled"
    return None


def delay(case: Case, random: Random) -> str | None:
    case.late = bool(case.is_plain and case.dt and random.random() < 0.15)
    return "delay_measurement" if case.late else None


def sparse(case: Case, random: Random) -> str | None:
    case.sparse = bool(case.is_plain and random.random() < 0.12)
    return "sparse" if case.sparse else None


def feedthrough(case: Case, random: Random) -> str | None:
    if not case.is_plain or random.random() > 0.2:
        return None
    (first,) = case.models
    case.models = [first._replace(D22=random.standard_normal(first.D22.shape) / 2)]
    return "D22"


def several(case: Case, random: Random) -> str | None:
    """Add plants that differ in A, and in either B2 or C2, and perhaps ask for their hull."""
    if not case.is_plain or random.random() > 0.25:
        return None
    (first,), size, other = case.models, 10 ** random.uniform(-2, -0.3), random.choice(["B2", "C2"])
    for _ in range(random.integers(1, 3)):
        blocks = {name: getattr(first, name) for name in ("A", str(other))}
        changed = {name: M + size * random.standard_normal(M.shape) for name, M in blocks.items()}
        case.models.append(first._replace(**changed))
    case.hull = bool(random.random() < 0.4) and not case.sparse
    return "hull" if case.hull else "several plants"


def plants(case: Case, random: Random) -> None:
    if case.is_plain:
        options: Any = {"sample_at": case.sample_at, "delay_measurement": case.late}
        case.plants = [
            sf.Plant(*each[:8], D22=each.D22, dt=each.dt, sparse=case.sparse, **options)
            for each in case.models
        ]
        case.judged = [sampled(each, case.sample_at, case.late) for each in case.models]


def task(case: Case, random: Random) -> str:
    case.task = str(random.choice(["certify", "synthesize", "minimize"], p=[0.45, 0.43, 0.12]))
    return case.task


def reference(case: Case, random: Random) -> str | None:
    """Draw a pattern, and a controller on it that is stabilizing if one of a few tries is."""
    first = case.judged[0]
    case.pattern = random.random(first.D22.T.shape) < 0.75
    case.pattern.flat[random.integers(case.pattern.size)] = True
    is_dynamic = random.random() < 0.4 and not case.is_hard
    scale = 1 / (np.abs(first.B2).max() * np.abs(first.C2).max()) if case.is_hard else 1
    for attempt in range(6):
        D, E = (
            scale * 0.7**attempt * case.pattern * random.standard_normal((2, *case.pattern.shape))
        )
        if not is_dynamic:
            case.reference = sf.Controller([D], case.dt)
        elif case.dt and attempt % 2:
            case.reference = sf.Controller([D, E / 2], case.dt)
        else:
            I = np.eye(len(D))
            case.reference = sf.Controller.from_control(
                ((0.6 if case.dt else -2) * I, E, I / 3, D, case.dt)
            )
        if is_stable(first, judge.matrices(case.reference)):
            break
    return None if case.pattern.all() else "pattern"


def structure(case: Case, random: Random) -> str | None:
    """Draw a structure, with the filters that its gains stand for, as its docstring gives them."""
    if case.task == "certify":
        return None
    pattern, dt, settings = case.pattern, case.dt, dict[str, Any]()
    order = int(random.integers(2)) if dt else 0
    case.terms = lambda z: [z**-k for k in range(order + 1)]
    if case.is_hard:
        case.structure, case.options["order"] = pattern, order
        return "fir"
    if random.random() < 0.2:
        case.tied = settings["tied"] = (random.random(pattern.shape) < 0.7).astype(int)
        case.features.append("tied")
    if random.random() < 0.25:
        case.limit = settings["bounds"] = float(random.uniform(0.3, 3))
        case.features.append("bounds")
    kind = str(
        random.choice(
            ["fir", "series", "pi", "pid", "basis", "state_space"],
            p=[0.4, 0.1, 0.15, 0.1, 0.1, 0.15],
        )
    )
    case.is_fir, pole = kind == "fir", 0.5 if dt else -1.5
    if kind == "fir":
        case.structure = structures.fir(pattern, order, **settings)
    elif kind == "series":
        is_number = random.random() < 0.5
        case.structure = structures.fir(
            pattern, series=-0.3 if is_number else ([1], [1, -pole]), **settings
        )
        case.terms = lambda z: [-0.3 + 0 * z if is_number else 1 / (z - pole)]
    elif kind == "basis":
        case.structure = structures.basis(pattern, [1, ([1], [1, -pole])], **settings)
        case.terms = lambda z: [z**0, 1 / (z - pole)]
    elif kind == "state_space":
        case.structure, case.terms = structures.state_space(pattern, 1, **settings), None
    else:
        case.structure = structures.pid(pattern, kind, 0.2 if kind == "pid" else None, **settings)
        case.terms = lambda z: _pid_terms(z, dt, 0.2)[: len(kind)]
    return kind


def _pid_terms(z: Any, dt: float, Tf: float) -> list[Any]:
    if dt:
        return [z**0, dt / (z - 1), (z - 1) / ((Tf + dt) * z - Tf)]
    return [z**0, 1 / z, z / (Tf * z + 1)]


def demands(case: Case, random: Random) -> None:
    """Draw a goal with no bound, and up to two hard ones near what the reference reaches."""
    if case.is_hard or random.random() < 0.5:
        case.goals = [goals.Hinf()]
        return
    case.goals = [_norm(case, random)]
    for _ in range(random.integers(3)):
        if (kind := random.random()) < 0.3:
            at = str(random.choice(["input", "output"]))
            goal: Any = goals.Margins(random.uniform(0.5, 6), random.uniform(5, 40), at)
        elif kind < 0.6:
            goal = goals.Decay(1 / _near(case, goals.Decay(None), random))
        else:
            goal = _norm(case, random)
            goal = dataclasses.replace(goal, below=_near(case, goal, random))
        if len(case.plants) > 1 and random.random() < 0.3:
            goal = dataclasses.replace(goal, plants=[1])
        case.goals.append(goal)
    case.features += sorted({type(goal).__name__ for goal in case.goals})


def _norm(case: Case, random: Random) -> Any:
    first = case.judged[0]
    can_be_h2 = case.dt or not (first.D11.any() or first.D21.any())
    kind = goals.H2 if can_be_h2 and random.random() < 0.3 else goals.Hinf
    z, w = ([int(random.integers(n))] if random.random() < 0.3 else None for n in first.D11.shape)
    lag = [1, 0.2], [1, -0.5 if case.dt else 2]
    return kind(w, z, [None, None, 0.7, lag][random.integers(4)])


def _near(case: Case, goal: Any, random: Random) -> float:
    """Return a bound that is near a goal's value under the reference, and often very near."""
    law = judge.matrices(case.reference)
    reached = max(judge.value(goal, each, law) for each in case.judged)
    spread = random.uniform(-0.5, 1) * random.choice([1, 1, 1e-2, 1e-5])
    return float((reached if 1e-9 < reached < math.inf else 3.0) * 3**spread)


def target(case: Case, random: Random) -> None:
    if case.task == "synthesize":
        case.gamma = _near(case, case.goals[0], random) * random.choice([1, 0.2], p=[0.85, 0.15])


def strategy(case: Case, random: Random) -> str | None:
    if case.task == "certify" or case.is_hard or random.random() < 0.8:
        return None
    is_free_fir = case.is_fir and not {"tied", "bounds"} & set(case.features)
    is_one = len(case.plants) == 1 and not case.judged[0].D22.any()
    if case.sparse and not (is_free_fir and is_one and case.goals == [goals.Hinf()]):
        return None
    can_be_paper = case.dt and is_one
    case.options["strategy"] = "paper" if can_be_paper and random.random() < 0.4 else "lmi"
    return str(case.options["strategy"])


def rounding(case: Case, random: Random) -> str | None:
    if random.random() < 0.85:
        return None
    case.precision = ["float32", "float16", 12, 6, 4][random.integers(1 if case.is_hard else 5)]
    return "quantize"


def uncertainty(case: Case, random: Random) -> str | None:
    """Let one parameter move A along a matrix of rank one, and another divide B2."""
    is_drawn = case.features[0] in ("continuous", "discrete") and len(case.models) == 1
    if not is_drawn or case.sparse or "strategy" in case.options or random.random() > 0.1:
        return None
    if any(isinstance(goal, goals.Step) for goal in case.goals):  # it is refused
        return None
    first, size = case.models[0], 10 ** random.uniform(-2, -0.5)
    direction = np.outer(*random.integers(-2, 3, (2, len(first.A)))) / 4

    def member(a: Any, b: Any) -> Model:
        return first._replace(A=first.A + a * direction, B2=first.B2 / b)

    whole = member(Real("a", 0, (-size, size)), Real("b", 1, (1 - size, 1 + size)))
    options: Any = {"sample_at": case.sample_at, "delay_measurement": case.late}
    case.plants = [sf.Plant(*whole[:8], D22=whole.D22, dt=whole.dt, **options)]
    points = itertools.product(np.linspace(-size, size, 3), repeat=2)
    case.members = [sampled(member(a, 1 + b), case.sample_at, case.late) for a, b in points]
    return "uncertain"


def mass(case: Case, random: Random) -> str | None:
    """Give the same plants as ``E x' = E A x + E B u``, perhaps with an algebraic copy of y."""
    is_drawn = case.features[0] in ("continuous", "discrete") and not case.members
    if not is_drawn or case.hull or "strategy" in case.options or random.random() > 0.1:
        return None
    n, ny = case.models[0].C2.T.shape
    E, k = np.eye(n) + random.integers(-1, 2, (n, n)) / 8, ny * int(random.integers(2))
    options: Any = {"sample_at": case.sample_at, "delay_measurement": case.late}

    def descriptor(own: Model) -> sf.Plant:
        A = np.block([[E @ own.A, np.zeros((n, k))], [own.C2[:k], -np.eye(k)]])
        B1, B2 = (np.pad(E @ B, ((0, k), (0, 0))) for B in (own.B1, own.B2))
        C1, C2 = np.pad(own.C1, ((0, 0), (0, k))), np.eye(ny, n + k, n) if k else own.C2
        return sf.Plant(
            A, B1, B2, C1, C2, *own[5:8], D22=own.D22, E=np.pad(E, (0, k)), dt=own.dt,
            sparse=case.sparse, **options,
        )  # fmt: skip

    case.plants = [descriptor(each) for each in case.models]
    return "mass matrix"


def _is_for_descent(case: Case) -> bool:
    return not (case.is_hard or case.hull or "strategy" in case.options)


def region(case: Case, random: Random) -> str | None:
    """Ask for poles in a region that is near the least for the reference."""
    if (case.sparse and "strategy" in case.options) or case.is_hard or random.random() > 0.12:
        return None
    limits = random.uniform([0.01, 0.05, 1], [1, 0.9, 20]) * [1, 1, 1 / (case.dt or 1)]
    used = random.random(3) < [0.6, *[0.6 * (_is_for_descent(case) or not case.dt)] * 2]
    goal = goals.Poles(*np.where(used, limits / [20, 1, 1], [0, 0, math.inf]).tolist())
    factor = _near(case, goal, random)
    if goal.damping / factor < 1 and goal.decay / factor < goal.frequency * factor:
        goal = goals.Poles(goal.decay / factor, goal.damping / factor, goal.frequency * factor)
    case.goals.append(goal)
    return "Poles"


def step(case: Case, random: Random) -> str | None:
    """Ask for one limit on a step response, near what the reference reaches."""
    if not _is_for_descent(case) or random.random() > 0.15:
        return None
    z, w = (int(random.integers(n)) for n in case.judged[0].D11.shape)
    name = str(random.choice(["overshoot", "band", "peak"]))
    time = float(random.uniform(1, 10)) if name == "band" else None
    limit = 0.1 * _near(case, goals.Step(w, z, settling_time=time, **{name: 0.1}), random)
    limit = max(limit if name == "peak" else min(limit, 0.9), 1e-4)
    case.goals.append(goals.Step(w, z, settling_time=time, **{name: limit}))
    return "Step"


def opening(case: Case, random: Random) -> str | None:
    """Cut the first control for the first goal."""
    is_norm = isinstance(case.goals[0], goals.Hinf) and case.is_fir and len(case.pattern) > 1
    has_sparse_steps = case.sparse and "strategy" in case.options
    if has_sparse_steps or case.is_hard or case.hull or not is_norm or random.random() > 0.15:
        return None
    case.goals[0] = dataclasses.replace(case.goals[0], opened=[0])
    return "opened"


def nonlinear(case: Case, random: Random) -> str | None:
    """Replace a PID by one whose filter is tuned, or a basis by lags with a free pole."""
    kind, is_plain = getattr(case.structure, "kind", None), case.tied is None
    if not _is_for_descent(case) or random.random() > 0.6:
        return None
    if kind == "pid" and "d" in case.structure.terms:
        case.structure = dataclasses.replace(case.structure, derivative_filter=(0.05, 0.3))
        case.terms = None
        return "tuned filter"
    if kind == "basis" and is_plain and case.limit == math.inf:
        lag = "(z - p)" if case.dt else "(s + p)"
        rows = [
            [f"k{i}{j} / {lag}" if used else 0 for j, used in enumerate(row)]
            for i, row in enumerate(case.pattern)
        ]
        start = {f"k{i}{j}": 0.0 for i, j in np.argwhere(case.pattern)} | {"p": 0.5}
        case.structure, case.terms = structures.parametric(rows, start, {"p": (0.1, 0.9)}), None
        return "parametric"
    return None


def saturation(case: Case, random: Random) -> str | None:
    if case.is_hard or case.members or random.random() < 0.85:
        return None
    low, high = 10 ** random.uniform(-1, 1, (2, case.plants[0].nu))
    case.limits = -low * random.choice([1, 0, math.inf], p=[0.8, 0.1, 0.1]), high
    return "anti-windup"


FEATURES: list[Callable[[Case, Random], str | None]] = [
    *(model, sampling, delay, sparse, feedthrough, several, plants),
    *(task, reference, structure, demands, target, strategy, rounding, uncertainty, mass),
    *(region, step, opening, nonlinear, saturation),
]


def draw(case: Case, random: Random) -> None:
    """Fill in a case. Each feature has its own stream, so one added last changes no other."""
    for feature, stream in zip(FEATURES, random.spawn(len(FEATURES)), strict=True):
        if name := feature(case, stream):
            case.features.append(name)
