"""What each way of solving the Newton equations costs, and so the order in which to try them.

Costs are in the operations that a large matrix product does in the same time. They are counted
and never timed, so a solve takes the same steps on a busy machine as on an idle one.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from sparsefir.lmi import Program, Scalar, Symmetric, Variable
from sparsefir_backends._structure import Factored
from sparsefir_backends.native._constraints import Constraints, is_entrywise
from sparsefir_backends.native._kyp import find_hosts, reduced_size
from sparsefir_backends.native._matrix_free import LARGEST_DENSE_FACTOR

LARGEST_FACTORED = 10_000  # unknowns: 1.6 GB for the matrix and its factor
_CALL = 5e4  # of NumPy
_ENTRY = 40  # that is read and written once
_SHARE = 0.7  # of the next method's cost, since exact steps also make more progress
_PRODUCTS_PER_CAP = 5  # of one solve, for each iteration of the cap: a short cap asks for little
_LEAST_BUDGET, _MOST_BUDGET = 50, 600


class Method(NamedTuple):
    """A method, and the products beyond which an iteration is better left to the next method."""

    name: str
    budget: float = math.inf


class _Cost(NamedTuple):
    """An iteration costs its set-up, and then each product with the operator."""

    setup: float
    product: float = 0.0
    products: int = 0
    """How many there are where the method does well."""


def is_always_factored(program: Program) -> bool:
    """Whether the program lacks the terms ``L X R`` that the other methods need."""
    scalars = sum(isinstance(X, Scalar) for X in program.variables)
    return 2 * scalars > program.size or is_entrywise(program)


def products_per_solve(cap: int) -> int:
    """Return the most products of conjugate gradients, when no other method can take over."""
    return min(max(_PRODUCTS_PER_CAP * cap, _LEAST_BUDGET), _MOST_BUDGET)


def choose_methods(constraints: Constraints, method: str, cap: int) -> list[Method]:
    """Return the methods in the order of use.

    "auto" lists each method that should be cheaper than the next. It leaves out those that do not
    fit in memory, or that a short cap would not repay.
    """
    program, factored = constraints.program, [Method("cholesky"), Method("qr")]
    if method == "cg" and not is_entrywise(program):
        return [Method("cg")]
    if method == "direct" or is_always_factored(program):
        return factored
    pairs = _sandwiches(constraints.blocks)
    cg, most = _conjugate_gradients(program, pairs), products_per_solve(cap)
    limit = math.inf if most == _MOST_BUDGET else cg.setup + 4 * most * cg.product
    following = _cholesky(program, pairs)
    methods, following = (factored, following) if following < limit else ([], math.inf)
    for name, cost in ("kyp", _kyp(constraints)), ("cg", cg):
        own = cost.setup + cost.products * cost.product
        if own < min(_SHARE * following, limit):
            methods = [Method(name, _SHARE * (following - cost.setup) / cost.product), *methods]
            following = own
    return methods


def factorization_cost(unknowns: int, equalities: int) -> float:
    """Return the cost of factoring a Schur complement on the steps that keep the equalities."""
    free = max(unknowns - equalities, 0)
    reduction = (2.0 * equalities + 4 * _ENTRY) * unknowns**2 if equalities else 0.0
    return free**3 / 3 + 2 * _ENTRY * unknowns**2 + reduction


def cone_cost(order: int) -> float:
    """Return what an LMI adds to an iteration, apart from the Newton equations."""
    return 200 * _CALL + (3000 + 60.0 * order) * order**2


def _sandwiches(blocks: Sequence[Factored]) -> Counter[tuple[Variable, Variable]]:
    """Count the maps ``M Y N`` in each block of the Newton operator."""
    counts: Counter[tuple[Variable, Variable]] = Counter()
    for block in blocks:
        for a, b in itertools.product(block.products, repeat=2):
            counts[a.variable, b.variable] += 1 if a.left is a.right or b.left is b.right else 2
    return counts


def _cholesky(program: Program, pairs: Counter[tuple[Variable, Variable]]) -> float:
    if program.size > LARGEST_FACTORED:
        return math.inf
    cost = factorization_cost(program.size, len(program.f))
    for (X, Y), count in pairs.items():
        outer = count * (1 + isinstance(X, Symmetric)) * (1 + isinstance(Y, Symmetric))
        cost += X.size * Y.size * (2 * outer + _ENTRY) + (15 + 3 * count) * _CALL
    return cost


def _conjugate_gradients(program: Program, pairs: Counter[tuple[Variable, Variable]]) -> _Cost:
    entries, equalities = sum(math.prod(X.shape) for X in program.variables), len(program.f)
    product = 20 * _CALL + (6 + equalities) * _ENTRY * entries
    for (X, Y), count in pairs.items():
        (p, q), (r, s) = X.shape, Y.shape
        product += count * (2.0 * p * s * (r + q) + 3 * _CALL)
    orders = [X.shape[0] for X in program.variables if isinstance(X, Symmetric)]
    others = sum(X.size for X in program.variables if not isinstance(X, Symmetric))
    setup = sum((2000 + (60 + 4 * equalities) * n) * n**2 + 150 * _CALL for n in orders)
    setup += factorization_cost(min(others, LARGEST_DENSE_FACTOR), 0)
    setup += equalities * (30 * _CALL + equalities * _ENTRY * entries)
    return _Cost(setup, product, 25 if program.c.any() else 10)  # Feasibility comes early.


def _kyp(constraints: Constraints) -> _Cost:
    program, blocks = constraints.program, constraints.blocks
    hosts = find_hosts(blocks)
    if not hosts or (order := reduced_size(program, blocks, hosts)) > LARGEST_FACTORED:
        return _Cost(math.inf)
    image = sum((2 * len(b.products) + 1) * (2.0 * b.order**3 + 5 * _CALL) for b in blocks)
    modal = sum(40.0 * blocks[k].order ** 3 + 150 * _CALL for _, k in hosts)
    others = program.size - sum(X.size for X, _ in hosts)
    product = modal + 2 * image + _ENTRY * order**2
    setup = 2 * order**3 / 3 + 15 * _ENTRY * order**2 + others * (image + modal / 8)
    # The step is exact only for a variable that is in no other block.
    uses = max(
        sum(any(each.variable is X for each in b.products) for b in blocks) for X, _ in hosts
    )
    return _Cost(setup + len(program.f) * product, product, 10 * uses)
