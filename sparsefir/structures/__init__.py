"""The forms that a controller can take. Give one to `minimize` or `synthesize` for the pattern.

All but `parametric` take a `pattern` of 0 and 1, with a row for each control and a column for each
measurement. None is dense. A link outside it is exactly zero as a transfer function. A structure
with terms also takes a pattern for each, of shape (terms, nu, ny). The other arguments are:

tied
    Whole numbers. Coefficients with the same positive number share one unknown.
fixed
    The values of the coefficients that are not to be tuned, with NaN or None for those that are.
bounds
    A bound on the modulus of the coefficients, or a pair ``(lower, upper)``. None is no bound.
series
    A fixed scalar filter on every control.

The first three have the coefficients' shape, (terms, nu, ny); or they are one (nu, ny) matrix that
holds for each term separately; or a dict by the names in `Controller.gains`, as in
``bounds={"Ki": (0, None)}``. A filter is a system of python-control or `scipy.signal`, or a tuple
``(num, den)`` in the plant's time base.

A structure is refused if its filters or ties would hide an integrator. If a zero of the plant
cancels one, the result is "not_found" and says so.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

from sparsefir._errors import InputError
from sparsefir.structures._free import Free
from sparsefir.structures._kinds import Basis, Fir, Laguerre, Pid
from sparsefir.structures._parametric import Parametric
from sparsefir.structures._structure import Structure

__all__ = ["Structure", "basis", "fir", "laguerre", "parametric", "pid", "state_space"]


def fir(
    pattern: object = None,
    order: int = 0,
    *,
    tied: object = None,
    fixed: object = None,
    bounds: object = None,
    series: object = None,
) -> Structure:
    """Return the FIR filter ``u[k] = sum of taps[i] @ y[k - i]``, for i up to `order`.

    Order 0 is a static gain, which a continuous plant can have too. A pattern of shape
    (order + 1, nu, ny) has one layer for each tap, and implies the order.
    """
    return Fir(pattern, tied, fixed, bounds, series, order=order)


def pid(
    pattern: object = None,
    terms: str = "pid",
    derivative_filter: float | tuple[float, float] | None = None,
    *,
    tied: object = None,
    fixed: object = None,
    bounds: object = None,
    series: object = None,
) -> Structure:
    """Return ``K = Kp + Ki / s + Kd s / (Tf s + 1)``, or the `terms` "p", "pi" or "pd" of it.

    In discrete time the integral is ``dt / (z - 1)`` and the derivative is
    ``(z - 1) / ((Tf + dt) z - Tf)``. `derivative_filter` is the time constant Tf. By default it is
    one sample, or in continuous time a tenth of the plant's shortest time constant. A pair
    ``(low, high)`` tunes one Tf for all links within that range, and the gains then include "Tf".
    """
    return Pid(
        pattern, tied, fixed, bounds, series, terms=terms, derivative_filter=derivative_filter
    )


def laguerre(
    pattern: object,
    order: int,
    pole: float,
    *,
    tied: object = None,
    fixed: object = None,
    bounds: object = None,
    series: object = None,
) -> Structure:
    """Return ``K = Q[0] + sum of Q[i] L_i``, with the first `order` Laguerre functions L_i.

    In discrete time `pole` is a, with ``|a| < 1``, and
    ``L_i = sqrt(1 - a^2) / (z - a) ((1 - a z) / (z - a))^(i - 1)``, so that 0 gives FIR taps. In
    continuous time the pole is at ``-p = -|pole|``, and
    ``L_i = sqrt(2 p) / (s + p) ((p - s) / (s + p))^(i - 1)``. For a time constant T, the pole is
    ``exp(-dt / T)``, or ``-1 / T``.
    """
    return Laguerre(pattern, tied, fixed, bounds, series, order=order, pole=pole)


def basis(
    pattern: object,
    filters: Iterable[object],
    *,
    tied: object = None,
    fixed: object = None,
    bounds: object = None,
    series: object = None,
) -> Structure:
    """Return ``K = sum of Q[i] filters[i]``, for scalar filters or numbers."""
    return Basis(pattern, tied, fixed, bounds, series, filters=filters)


def state_space(
    pattern: object,
    states: int,
    *,
    tied: object = None,
    fixed: object = None,
    bounds: object = None,
    series: object = None,
) -> Structure:
    """Return ``K = C (sI - A)^-1 B + D`` with all four matrices free. 0 states is a static gain.

    Controls that read the same measurements form a station, and each station has `states` states
    of its own. So a dense pattern has one station, and a diagonal one has a station for each loop.

    The coefficients are ``[A B; C D]``, named "A" to "D". A (nu, ny) matrix in `fixed` or `bounds`
    is for D. In `tied` it makes links with the same number the same transfer function, by giving
    them one A, one column of B, one row of C and one entry of D.
    """
    return Free(pattern, tied, fixed, bounds, series, states=states)


def parametric(
    function: Callable[..., object] | str | Sequence[Sequence[str | float]],
    start: Mapping[str, float],
    bounds: Mapping[str, object] | None = None,
) -> Structure:
    """Return the controllers ``function(**parameters)``. Their `gains` are the parameters' values.

    For a goal that opens one of several inputs, the function should return a state-space system.

    Parameters
    ----------
    function
        It returns a system of python-control or `scipy.signal`, a gain, ``(num, den)``,
        ``(A, B, C, D)``, or rows of scalar transfer functions, always of the same order. It may be
        a formula as text, or rows of them, in the parameters and s, or z and dt on a discrete
        plant. A formula may use pi, sqrt, exp, sin and cos. Only a formula is saved with a result.
    start
        Each parameter's name and first value, which also tells its size.
    bounds
        A pair ``(lower, upper)`` for any of them, in which None is no bound. A parameter whose
        bounds exclude zero is searched by its logarithm.
    """
    if function is None:
        raise InputError("function is None. Give a function of the parameters, or a formula.")
    return Parametric(bounds=bounds, function=function, start=start)
