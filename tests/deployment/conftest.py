"""Small designs to deploy, and a way to run their C code."""

import shutil
import subprocess

import numpy as np
import pytest

import sparsefir as sf

MAIN = """
#include <stdio.h>
#include "law.h"
int main(void) {
    law_state s;
    SIGNAL y[LAW_NY], u[LAW_NU];
    law_reset(&s);
    while (fread(y, sizeof y, 1, stdin)) {
        law_step(&s, y, u);
        fwrite(u, sizeof u, 1, stdout);
        fflush(stdout);
    }
    return 0;
}
"""
FLAGS = "-std=c99 -Wall -Wextra -Werror -Wdouble-promotion -pedantic"
SANITIZER = "-fsanitize=undefined -fsanitize-undefined-trap-on-error"


@pytest.fixture(scope="session")
def tuned():
    def certified(G, dt, delays=None, **gains):
        weight = [0.5, 0.05], [1, 5e-5]
        plant = sf.Plant.mixed_sensitivity(G, weight, 0.1, sample_at=dt, delays=delays)
        fitted = sf.structures.pid(terms="pid" if "Kd" in gains else "pi")._fitted(plant)
        return sf.certify(plant, fitted.controller(fitted.parameters(gains)))

    return certified


@pytest.fixture(scope="session")
def tank(tuned):
    return tuned(([2.6], [62, 1]), 0.3, Kp=4.1, Ki=0.3)


@pytest.fixture(scope="session")
def limited(tank):
    return sf.anti_windup(tank, limits=(-0.7, 0.9))


@pytest.fixture(scope="session")
def two_loops(tuned):
    G = [[([2], [20, 1]), ([0.8], [30, 1])], [([0.5], [25, 1]), ([1.5], [15, 1])]]
    return tuned(G, 0.7, Kp=np.diag([3.1, 2.9]), Ki=np.diag([0.3, 0.4]), Kd=np.diag([0.7, 0.3]))


@pytest.fixture
def compiled(tmp_path):
    """Export a design, and return what was saved with the path of a program that runs it."""
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")

    def build(design, ctype, **options):
        saved = sf.save_controller(design, tmp_path / "law.c", ctype=ctype, **options)
        signal = f"{ctype}_t" if ctype.startswith("int") else ctype
        (tmp_path / "main.c").write_text(MAIN.replace("SIGNAL", signal))
        command = f"gcc {FLAGS} {SANITIZER} law.c main.c -o run"
        subprocess.run(command.split(), cwd=tmp_path, check=True)
        return saved, tmp_path / "run"

    return build
