"""A sample time, from what the caller gave and what a file or a system states."""

import contextlib
import math
import numbers

import numpy as np

from sparsefir._arrays import refuse_duration
from sparsefir._errors import InputError


def sample_time(dt: object) -> float:
    """Return `dt` as a float, which is 0 for continuous time."""
    refuse_duration("dt", dt)
    if isinstance(dt, np.ndarray) and dt.size == 1 and not np.ma.is_masked(dt):
        dt = dt.item()
    if isinstance(dt, numbers.Real) and not isinstance(dt, bool):
        with contextlib.suppress(OverflowError):
            if 0 <= float(dt) < math.inf:
                return abs(float(dt))
    found = "is missing" if dt is None else f"is {dt!r:.40}"
    raise InputError(
        f"dt {found}. Give the sample time as a number above zero, or dt=0 for continuous time."
    )


def settle_sample_time(stated: object, given: object, source: str) -> float:
    """Return the sample time from what a file or system states and what the caller gave.

    None states nothing. True and MATLAB's -1 state that time is discrete, and no more.
    """
    discrete = stated is True or (isinstance(stated, numbers.Real) and stated == -1)
    if given is None and discrete:
        raise InputError(
            f"The {source} is discrete, and leaves its sample time unspecified ({stated}). "
            "Give it as dt (--dt), or give 1 to count time in samples."
        )
    if given is None and stated is None:
        raise InputError(
            f"The {source} has no sample time (dt or Ts). Give dt=0 (--dt 0) if the plant is "
            "continuous, or its sample time if it is discrete."
        )
    if given is None:
        return sample_time(stated)
    dt = sample_time(given)
    if discrete and not dt:
        raise InputError(f"dt = 0 means continuous time, and the {source} says it is discrete.")
    if discrete or stated is None:
        return dt
    own = sample_time(stated)
    if not math.isclose(own, dt, rel_tol=1e-7):  # a file may hold it in single precision
        remedy = "Leave dt out." if own else "To sample it, give sample_at (--sample-at) instead."
        says = f"{own:.10g}" if own else "the plant is continuous"
        raise InputError(f"dt = {dt:.10g} contradicts the {source}, which says {says}. {remedy}")
    return dt


def checked_time_unit(name: object) -> str:
    """Return the name of a unit of time."""
    if not (isinstance(name, str) and 0 < len(name.strip()) <= 20 and name.isprintable()):
        raise InputError(f'time_unit must be a short name, such as "min", not {name!r:.40}.')
    return name.strip()
