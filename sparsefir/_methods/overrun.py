"""The work that no time limit can cut short: looking at a loop once, and proving one design."""

from sparsefir._memory import OutOfMemoryError, format_bytes, free_memory
from sparsefir._methods.driver import Method, Search
from sparsefir._problem.problem import Problem
from sparsefir._problem.run import Run

# In seconds, on one core of an ordinary machine, for each cube of a size.
_ITERATED = 3e-8  # the loop's order, or its channels: norms, Gramians and a Riccati equation
_MULTIPLIED = 4e-9  # a dense gain or inequality, which is multiplied out several times
_FACTORED = 3e-10  # a matrix that is only factored
_EACH = 0.01  # seconds for a goal on a plant, however small
_A_NONZERO = 6e-6  # seconds for each of a sparse A, for the check and one gain

_BYTES_A_NONZERO = 700  # in the check of a narrow P
_TOLERATED = 5.0, 2.0  # seconds, plus a multiple of the limit


class EnoughTime(Method):
    """Refuse to start under a time limit that is far too short, or announce a likely overrun."""

    def supports(self, problem: Problem) -> bool:
        return True

    def is_needed(self, search: Search) -> bool:
        return True

    def improve(self, search: Search) -> None:
        _check_memory(search.problem)
        search.obstacle = lacks_time(search.problem, search.run, bool(search.starts))


def _check_memory(problem: Problem) -> None:
    """Refuse a sparse plant at once if not even its certificate could be checked."""
    if not problem.is_sparse:
        return
    nonzeros = max(each.A.size + each.B1.size + each.C1.size for each in problem.plants)
    needed, (free, owner) = _BYTES_A_NONZERO * nonzeros, free_memory()
    if needed > free:
        raise OutOfMemoryError(
            f"A plant with {nonzeros:,} nonzeros in A, B1 and C1 takes about "
            f"{format_bytes(needed)} to prove, and {owner} leaves {format_bytes(free)}. Free some "
            "memory, or use a smaller model. A shorter sample time gives fewer nonzeros."
        )


def lacks_time(problem: Problem, run: Run, has_initial: bool = False) -> str | None:
    """Return why the time limit is far too short to start, or announce an overrun that is likely.

    A design with an initial controller is always started, since that may only need its proof.
    """
    limit = run.options.time_limit
    if limit is None or not run.needs_notice(seconds := _least_seconds(problem)):
        return None
    plant = max(problem.plants, key=lambda each: each.nx)
    if problem.is_sparse:
        run.announce_overrun(
            f"A plant with {plant.A.size:,} nonzeros in A takes roughly {seconds:,.1f} s to prove"
        )
        return None
    count = len(problem.requirements)
    several = f" for {count:,} pairs of a goal and a plant" * (count > 1)
    cause = (
        f"A loop of {problem.states:,} states, with nu = {plant.nu:,}, ny = {plant.ny:,}, "
        f"nw = {plant.nw:,} and nz = {plant.nz:,}, takes roughly "
        f"{seconds:,.{int(seconds < 10)}f} s to set up and prove{several}"
    )
    if seconds > _TOLERATED[0] + _TOLERATED[1] * limit and not has_initial:
        return (
            f"The time limit of {limit:g} s is too short, so no search was started. {cause}. Try "
            f"time_limit={float(f'{4 * seconds:.1g}'):.0f}, or a smaller plant or controller."
        )
    run.announce_overrun(cause)
    return None


def _least_seconds(problem: Problem) -> float:
    """Estimate the time of that work from the sizes alone, so that it is the same in every run."""
    if problem.is_sparse:
        return _A_NONZERO * sum(plant.A.size for plant in problem.plants)
    seconds = _EACH * len(problem.requirements)
    for each in problem.requirements:
        plant, own = each.plant, each.goal._channel(problem.plants[each.index])
        widest = max(own.nu, own.ny)
        seconds += _ITERATED * (plant.nx**3 + min(plant.nw, plant.nz) ** 3)
        signals = max(min(own.nw, own.nz), plant.nw, plant.nz)  # the proof is for the user's own
        seconds += _MULTIPLIED * (own.nu * own.ny * widest + signals**3) + _FACTORED * widest**3
    return seconds
