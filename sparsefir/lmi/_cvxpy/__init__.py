"""Our solvers as a method of CVXPY's problems."""

from sparsefir._extras import import_extra


def register_cvxpy() -> None:
    """Let CVXPY solve a problem by ``problem.solve(method="sparsefir")``.

    The products ``L X R`` in the problem's expressions reach the backend as terms. Values, duals,
    the status and ``solver_stats`` are set as by any solver, and the `Solution` is in
    ``solver_stats.extra_stats``.

    ``solve`` also takes ``backend``, a name or a `Backend`, and the limits ``iterations`` and
    ``time_limit``. Other keywords, such as ``tolerance``, are options of a named backend.
    ``verbose`` and ``warm_start`` have no effect.
    """
    cvxpy = import_extra("cvxpy", "cvxpy")
    from sparsefir.lmi._cvxpy.problems import solve

    cvxpy.Problem.register_solve("sparsefir", solve)
