"""Fitting one stable rational function to a frequency response."""

from typing import NamedTuple

import numpy as np

from sparsefir._arrays import Array

_ITERATIONS = 8
_LEAST_DAMPING = 0.05


class Rational(NamedTuple):
    """A ratio of polynomials in s, highest power first, whose denominator is monic."""

    numerator: Array
    denominator: Array

    def __call__(self, s: Array) -> Array:
        return np.polyval(self.numerator, s) / np.polyval(self.denominator, s)

    def slowed(self, dt: float) -> "Rational":
        """Return the function whose value at s is this one's at ``s dt``."""
        scale = dt ** -np.arange(len(self.denominator), dtype=float)
        return Rational(self.numerator * scale[-len(self.numerator) :], self.denominator * scale)

    def realize(self) -> tuple[Array, Array, Array, float]:
        """Return A, b, c and d of the companion form, with states scaled by the poles' size."""
        order = len(self.denominator) - 1
        numerator = np.concatenate([np.zeros(order + 1 - len(self.numerator)), self.numerator])
        speed = self.denominator[-1] ** (1 / max(order, 1))
        scale = speed ** -np.arange(order, dtype=float)
        A = speed * np.eye(order, k=-1)
        A[:1] = -self.denominator[1:] * scale
        c = (numerator[1:] - numerator[0] * self.denominator[1:]) * scale
        return A, speed * np.eye(1, order)[0], c / speed, float(numerator[0])


def fit_rational(
    s: Array, response: Array, weight: Array, poles: int, zeros: int, speeds: tuple[float, float]
) -> Rational:
    """Return a stable function of small weighted squared error at the points s.

    Each step solves ``N - G D = (response - G) D_last`` by least squares, weighted by the last
    denominator. G is first the response, which is the iteration of Sanathanan and Koerner and
    needs no good start, and then the last fit, which is Gauss-Newton and finds a minimum. After
    each step the poles are moved into the left half-plane, with moduli within `speeds`.
    """
    numerator_basis, denominator_basis = np.vander(s, zeros + 1), np.vander(s, poles + 1)

    def with_poles(denominator: Array) -> Rational:
        basis = numerator_basis / (denominator_basis @ denominator)[:, None]
        return Rational(_least_squares(basis, response, weight), denominator)

    def step(fit: Rational, G: Array) -> Rational:
        last = denominator_basis @ fit.denominator
        equations = np.hstack([numerator_basis, -G[:, None] * denominator_basis[:, 1:]])
        target = (response - G) * last + G * denominator_basis[:, 0]
        solution = _least_squares(equations, target, weight / np.abs(last))
        return with_poles(_stabilize(np.concatenate([[1.0], solution[zeros + 1 :]]), speeds))

    def misfit(fit: Rational) -> float:
        return float(np.linalg.norm(weight * (fit(s) - response)))

    best = with_poles(np.atleast_1d(np.poly(np.full(poles, -1.0))))
    for gauss_newton in (False, True):
        fit = best
        for _ in range(_ITERATIONS):
            last, fit = fit, step(fit, fit(s) if gauss_newton else response)
            best = min(best, fit, key=misfit)
            if np.allclose(fit.denominator, last.denominator, rtol=1e-3, atol=0):
                break
    return best


def _least_squares(basis: Array, target: Array, weight: Array) -> Array:
    """Return the real x that minimizes the norm of ``weight (basis x - target)``."""
    basis, target = weight[:, None] * basis, weight * target
    scale = np.linalg.norm(basis, axis=0)
    scale[scale == 0] = 1
    rows = np.vstack([basis.real, basis.imag]) / scale
    return np.linalg.lstsq(rows, np.concatenate([target.real, target.imag]), rcond=None)[0] / scale


def _stabilize(denominator: Array, speeds: tuple[float, float]) -> Array:
    """Reflect the roots into the left half-plane, and bound their moduli and their damping."""
    roots = np.roots(denominator)
    widest = np.arccos(_LEAST_DAMPING)
    angles = np.clip(np.arctan2(roots.imag, np.abs(roots.real)), -widest, widest)
    return np.atleast_1d(np.poly(-np.clip(np.abs(roots), *speeds) * np.exp(1j * angles)).real)
