"""Engineers' designs on which a local search easily stops far from the optimum.

    python -m benchmarks.quality.engineering [NAME ...] [--seeds 4] [--docs]

Each is a function that returns the arguments of `minimize`, so that tests can ask for other sizes.
They need python-control.
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import control
import numpy as np
import scipy.linalg

import sparsefir as sf
from benchmarks.markdown import table, write_section
from benchmarks.quality.run import PAGE, describe_machine
from sparsefir.goals import Decay, Hinf, Margins, Poles, Step

Arguments = dict[str, Any]

POOLS = (6492, 2), (2478, 1), (6084, 2), (5658, 2), (7650, 3)
"""The surface of each pool of a canal, and the samples of two minutes that water takes to cross."""


def canal(count: int, pools: Sequence[tuple[float, int]] = POOLS) -> sf.Plant:
    """Return pools in a row, repeated up to `count`. A gate feeds each, and drains the one before.

    A pool's states are its level and then the flows on their way. w is the water taken from each
    pool, y the levels, and z weighs the levels and the flows.
    """
    chosen = [pools[i % len(pools)] for i in range(count)]
    A = scipy.linalg.block_diag(*(np.eye(1 + delay, k=1) for _, delay in chosen))
    levels = np.cumsum([0] + [1 + delay for _, delay in chosen])
    B1, B2, C2 = np.zeros((len(A), count)), np.zeros((len(A), count)), np.eye(len(A))[levels[:-1]]
    for i, (surface, delay) in enumerate(chosen):
        level, rise = levels[i], 2 / surface
        A[level, level], A[level, level + 1] = 1, rise
        B1[level, i], B2[level + delay, i] = -rise, 1
        B2[level, i + 1 : i + 2] = -rise
    C1, D12 = np.vstack([100 * C2, 0 * C2]), 0.3 * np.eye(2 * count, count, -count)
    return sf.Plant(A, B1, B2, C1, C2, D12=D12, dt=2)


def pools(count: int, goals: Sequence[Any] = (), neighbours: bool = True, **data: Any) -> Arguments:
    """Each gate has a PI on its own pool's level, and on the next one's if `neighbours`."""
    links = np.eye(count) + neighbours * np.eye(count, k=1)
    structure = sf.structures.pid(links, terms="pi")
    return {"plant": canal(count, **data), "pattern": structure, "goals": [Hinf(), *goals]}


def inverter(
    harmonics: Sequence[int] = (1, 5, 7, 11, 13), grids: Sequence[float] = (3e-3, 6e-3, 11e-3)
) -> Arguments:
    """The current through the LCL filter of Soft4PES, on grids of these inductances, at 20 kHz.

    The law has a resonator at each harmonic of 50 Hz, and damps by the capacitor's current.
    """
    dt, inductance, capacitance, resistance = 5e-5, 3e-3, 1e-5, 0.1
    frequencies = [100 * np.pi * each for each in harmonics]

    def resonator(numerator: list[float], frequency: float, damping: float = 0.0) -> Any:
        law = control.tf(numerator, [1, 2 * damping * frequency, frequency**2])
        return control.c2d(law, dt, "tustin", prewarp_frequency=frequency)

    def plant(grid: float) -> sf.Plant:
        couplings = np.array([[-resistance, -1, 0], [1, 0, -1], [0, 1, -resistance]])
        A = couplings / np.array([[inductance], [capacitance], [grid]])
        circuit = control.ss(A, [[1 / inductance], [0], [0]], [[0, 0, -1], [1, 0, -1]], 0)
        G = control.c2d(circuit, dt) * control.ss(0, 1, 1, 0, dt)
        return sf.Plant(G.A, 0 * G.B, G.B, G.C[:1], G.C, D11=1, D21=[1, 0], dt=dt)

    peaks = [control.ss(resonator([1, 0], each, 1e-4)) for each in frequencies]
    weight = 0.5 + 40 * peaks[0] + 10 * sum(peaks[1:])
    filters = [1] + [resonator(top, each) for each in frequencies for top in ([1.0, 0.0], [each])]
    links = np.array([[[1, 1]]] + [[[1, 0]]] * (len(filters) - 1))
    return {
        "plant": [plant(each) for each in grids],
        "pattern": sf.structures.basis(links, filters),
        "goals": [Hinf(weight=weight), Margins(3, 20)],
    }


def turbine(derivative_filter: float = 0.03, **options: Any) -> Arguments:
    """A floating wind turbine (Daan-Haas/Robust) under two PIDs. One needs no integrator."""
    A = [
        [-0.42198223, -0.22037272, 0, -0.22037272, 0],
        [0.02327611, -0.01085395, -0.04, -0.00957395, 0],
        [0, 1, 0, 0, 0],
        [0.1454757, -0.05983716, 0, -0.16511294, -10.82323234],
        [0, 0, 0, 1, 0],
    ]
    B = [[0.07987799, 0.00956389], [0.00672242, 0], [0, 0], [0.04201515, 0], [0, 0]]
    G = control.ss(A, B, [[1, 0, 0, 0, 0], [0, 0, 1, 0, 1]], 0)
    on_error = [control.tf([1 / 3, 0.6 * np.pi], [1, 6e-5 * np.pi]), 0.05]
    on_control = [0.005, control.tf([5e-3, 7e-4, 5e-5], [1, 1.4e-3, 1e-5])]
    return {
        "plant": sf.Plant.mixed_sensitivity(G, on_error, on_control, 1),
        "pattern": sf.structures.pid(np.eye(2), derivative_filter=derivative_filter, **options),
    }


def filtered_pid(gain: float = 0.6, lag: float = 5.5) -> Arguments:
    """A PID and a filter on the sensor for ``gain / (s (lag s - 1))``, as one static gain.

    The controls are the plant's input and the rates of the two filters' states. The weights have
    poles at 1 and at 1e6.
    """
    position, speed, noise, weight, sensed, integral, lagged, reference, white, *u = np.eye(12)
    error = reference - sensed
    rates = np.array([
        speed, (speed + gain * u[0]) / lag, white - 1e6 * noise, error - weight, u[1], error, u[2],
    ])  # fmt: skip
    measured = position + 1e3 * white + (1e3 - 1e9) * noise
    z = np.array([position, 1e-3 * error + (1e3 - 1e-3) * weight])
    y = np.array([error, integral, error - lagged, measured - sensed])
    (A, B1, B2), (C1, D11, _), (C2, D21, _) = (np.hsplit(M, [7, 9]) for M in (rates, z, y))
    plant = sf.Plant(A, B1, B2, C1, C2, D11=D11, D21=D21, dt=0)
    return {"plant": plant, "pattern": [[1, 1, 1, 0], [0, 0, 0, 1], [0, 0, 1, 0]]}


def column(states: int = 6) -> Arguments:
    """The distillation column of Skogestad and Postlethwaite, under the D scaling that they fit."""
    I, O = np.eye(2), np.zeros((2, 2))
    D = control.zpk([-1000, -0.25, -0.054], [-0.013, -0.67 + 0.56j, -0.67 - 0.56j], 2e-3)

    def diagonal(*entries: Any) -> Any:
        laws = [control.ss(each * control.tf(1, 1)) for each in entries]
        return control.append(*(each for each in laws for _ in range(2)))

    G = control.ss(-I / 75, np.array([[87.8, -86.4], [108.2, -109.6]]) / 75, I, O)
    # From the uncertainty's output, the disturbance and u, to u, the output and its negative.
    outputs = control.ss([], [], [], np.vstack([O, I, -I])) * G * np.hstack([I, O, I])
    P = outputs + np.block([[O, O, I], [O, I, O], [O, -I, O]])
    weights = diagonal(control.tf([1, 0.2], [0.5, 1]), control.tf([5, 0.5], [10, 1e-5]), 1)
    scaled = diagonal(D, 1, 1) * weights * P * diagonal(1 / D, 1, 1)
    plant = sf.Plant.from_control(scaled, 2, 2)
    return {"plant": plant, "pattern": sf.structures.state_space(None, states)}


def two_masses(stiffness: float = 1.0) -> Arguments:
    """Push one of two masses on a spring, and watch the other. The decay is to be the fastest.

    Henrion and Overton's optimum at order 2 has six poles at ``-sqrt(0.6 stiffness)``.
    """
    spring = stiffness * np.array([[-1, 1], [1, -1]])
    A, I = np.block([[np.zeros((2, 2)), np.eye(2)], [spring, np.zeros((2, 2))]]), np.eye(4)
    plant = sf.Plant(A, I[3], I[2], I[1], I[1], dt=0)
    return {"plant": plant, "pattern": sf.structures.state_space(None, 2), "goals": [Decay(None)]}


def stage(stiffness: float = 0.013, decay: float = 0.5) -> Arguments:
    """Turn a load through a soft shaft, under a lead and a notch. The data are MathWorks's."""
    shaft, motor, load = control.tf([5e-7, stiffness], 1), [1e-6, 1e-6, 0], [1.15e-7, 1e-6, 0]
    J1, J2 = control.tf(motor, 1), control.tf(load, 1)
    G = shaft / (J1 * J2 + shaft * (J1 + J2))
    law = "g * (s + z) / (s + p) * (s^2 + 2 * a * w * s + w^2) / (s^2 + 2 * b * w * s + w^2)"
    start = {"g": 0.01, "z": 10, "p": 100, "w": 350, "a": 0.1, "b": 0.7}
    bounds = {
        "g": (1e-6, 10),
        "z": (0.01, 1e3),
        "p": (1, 1e4),
        "w": (10, 1e3),
        "a": (0, 5),
        "b": (0, 5),
    }
    return {
        "plant": sf.Plant.mixed_sensitivity(G, W1=([40], [1, 0.05]), W3=([0.016, 0], [2e-4, 1])),
        "pattern": sf.structures.parametric(law, start, bounds),
        "goals": [Hinf(outputs="error"), Hinf(outputs="output"), Poles(decay, frequency=1000)],
    }


def lags(count: int = 3, settling_time: float = 8.0, peak: float = 4.0) -> Arguments:
    """A PID with a tuned filter on equal lags, under limits on the response to the reference."""
    G = [1], np.poly([-1] * count)
    return {
        "plant": sf.Plant.mixed_sensitivity(G, W1=([0.5, 0.2], [1, 1e-4])),
        "pattern": sf.structures.pid(derivative_filter=(1e-3, 10)),
        "goals": [
            Hinf(),
            Step("reference", "output", overshoot=0.05, settling_time=settling_time),
            Step("reference", "effort", peak=peak),
        ],
    }


def cascade(inner: float = 2.0, outer: float = 0.2) -> Arguments:
    """A PID gives the set point of a PI, and each has a bandwidth. The data are MathWorks's."""
    blocks = [
        control.tf(3, [1, 2], inputs="u", outputs="y2"),
        control.tf(10, [1, 3, 3, 1], inputs="y2", outputs="y1"),
        control.summing_junction(["r1", "-y1"], "e1"),
        control.summing_junction(["r2", "set point", "-y2"], "e2"),
    ]
    w, z = ["r1", "r2"], ["e1", "y1", "e2", "y2"]
    P = control.interconnect(blocks, inputs=[*w, "set point", "u"], outlist=[*z, "e1", "e2"])
    P.set_outputs([*z, "outer", "inner"])

    def shapes(w: float) -> list[Any]:
        return [([w / 1.26], [1, 1e-4 * w]), ([1 / w / 1.26, 0], [1 / (100 * w), 1])]

    goals = [Hinf("r1", x, W) for x, W in zip(["e1", "y1"], shapes(outer), strict=True)]
    for x, W in zip(["e2", "y2"], shapes(inner), strict=True):
        goals.append(Hinf("r2", x, W, opened="set point"))
    return {
        "plant": sf.Plant.from_control(P, 2, 2),
        "pattern": sf.structures.pid([np.eye(2), np.eye(2), np.diag([1, 0])], "pid", (1e-3, 10)),
        "goals": goals,
    }


JOBS: dict[str, tuple[Callable[[], Arguments], float]] = {
    "canal-30": (lambda: pools(30, [Decay(1e-3)]), 7.39),
    "canal-10-margins": (lambda: pools(10, [Decay(2e-3), Margins(4, 25)]), 2.16),
    "canal-4": (lambda: pools(4, neighbours=False), 0.946),
    "inverter": (inverter, 0.536),
    "turbine": (turbine, 8.811),
    "filtered-pid": (filtered_pid, 1.416),
    "column": (column, 1.015),
    "two-masses": (two_masses, 0.6**-0.5),
    "stage": (stage, 0.833),
    "lags": (lags, 0.6122),
    "cascade": (cascade, 0.744),
}
"""Each job, and a value that some controller of its structure is known to reach."""


def main() -> int:
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("names", nargs="*", default=[""], help="how the jobs' names begin")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--docs", action="store_true", help="write the table into the results page")
    args, lines, missed = parser.parse_args(), [], False
    for name, (job, reachable) in JOBS.items():
        if name.startswith(tuple(args.names)):
            arguments, started = job(), time.process_time()
            results = [sf.minimize(**arguments, seed=seed) for seed in range(args.seeds)]
            seconds = (time.process_time() - started) / args.seeds
            norms = [each.norm if each.status == "certified" else np.inf for each in results]
            missed |= max(norms) > 1.01 * reachable
            figures = reachable, min(norms), max(norms)
            lines.append([name, *(f"{each:.4g}" for each in figures), f"{seconds:.1f}"])
            print(*lines[-1], file=sys.stderr)
    heading = ["Job", "Known to be reachable", "Best seed", "Worst seed", "CPU seconds a run"]
    print(text := f"{table(heading, lines)}\n\nMeasured on {describe_machine()}.")
    if args.docs:
        write_section(PAGE, "engineering", text)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
