import numpy as np
import pytest
import scipy.sparse

from lmi_cases import backend_or_skip
from sparsefir import InputError, lmi
from sparsefir._conformance import programs
from sparsefir.lmi import BlockLMI, Patterned, Program, Scalar, Stop, Symmetric, identity

RANDOM = np.random.default_rng(0)
A, B, W = (RANDOM.standard_normal(shape) for shape in [(3, 3), (3, 2), (2, 3)])
P, K, t = Symmetric("P", 3), Patterned("K", [[1, 0, 1], [1, 1, 0]]), Scalar("t")
POINT = {X: X.unpack(RANDOM.standard_normal(X.size)) for X in (P, K, t)}


@pytest.mark.parametrize(
    "formula",
    [
        lambda P, K, t: sum([P, A @ P, B @ K]) / 4,
        lambda P, K, t: (A @ P + K.T @ W + t * A + A)[1:, [2, 0]],
        lambda P, K, t: (B @ K @ A).T[::2, :2].T - 0,
        lambda P, K, t: 0 - (A @ (t * A) @ A)[:2, 1:],
    ],
)
def test_sums_quotients_indices_and_traces_agree_with_numpy(formula):
    ours, truth = formula(P, K, t), formula(*POINT.values())
    np.testing.assert_allclose(ours.evaluate(POINT), truth)
    np.testing.assert_allclose(ours.fix({K: POINT[K]}).evaluate(POINT), truth)
    np.testing.assert_allclose(ours.entries.evaluate(POINT), truth.ravel())
    np.testing.assert_allclose((ours.trace() / 2).evaluate(POINT), np.trace(truth) / 2)
    np.testing.assert_allclose(ours.entries[1:3].evaluate(POINT), truth.ravel()[1:3])
    np.testing.assert_allclose((1 - ours[1, 0]).entries.evaluate(POINT), 1 - truth[1, 0])


def test_a_sparse_matrix_multiplies_a_linear_form():
    M = scipy.sparse.csr_array(np.ones((2, K.size)))
    np.testing.assert_allclose((M @ K.entries).evaluate(POINT), POINT[K].sum())


def test_an_expression_may_have_thousands_of_terms():
    scalars = [Scalar(f"x{i}") for i in range(3000)]
    block = BlockLMI([[sum(x * np.diag([1.0, i]) for i, x in enumerate(scalars))]])
    assert Program([block]).slack(np.ones(3000)) == 3000
    assert block.fix(dict.fromkeys(scalars, 1)).evaluate({})[1, 1] == 2999 * 1500
    assert "x2999" in str(block)


@pytest.mark.parametrize("block", [A @ P, P + A, t * A, B @ K, Patterned("M", np.ones((3, 3)))])
def test_an_unsymmetric_diagonal_block_is_refused(block):
    with pytest.raises(InputError, match=r"Diagonal block 1.*not symmetric.*\(M \+ M.T\) / 2"):
        Program([BlockLMI([[P, 0], [..., block]])])
    with pytest.raises(InputError, match="not symmetric"):
        Program([block >> 0])
    assert Program([(block + block.T) / 2 >> 0]).lmis[0].order == 3


@pytest.mark.filterwarnings("error")
def test_a_constant_that_cancelled_to_rounding_is_not_called_unsymmetric():
    residue = (0.1 + 0.2 - 0.3) * np.eye(3, k=1)
    assert Program([BlockLMI([[P + residue]])]).lmis[0].constant.max() < 1e-16
    X = lmi.Constant("X", 1e12 * A @ A.T)
    assert Program([BlockLMI([[A @ X @ A.T - A @ (X @ A.T) + t * identity(3)]])]).size == 1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Program([P - identity(3)]), r"BlockLMI\(\[\[M\]\]\)"),
        (lambda: Program(P), r"BlockLMI\(\[\[M\]\]\)"),
        (lambda: BlockLMI([P]), "list of rows"),
        (lambda: P / 0, "Cannot divide by 0"),
        (lambda: P / t, "Cannot divide by t"),
        (lambda: P[3, 0], "Cannot pick 3"),
        (lambda: t[0], "Cannot index t"),
        (lambda: K.trace(), "square"),
        (lambda: Symmetric("S", 2, pattern=np.eye(3)), "must be 2 by 2"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


@pytest.mark.parametrize("seed", range(10))
def test_redundant_equalities_in_any_units_are_met_or_shown_to_conflict(seed):
    random = np.random.default_rng(seed)
    E = random.standard_normal((5, 3)) @ random.standard_normal((3, 6))
    E *= 10.0 ** random.integers(-4, 5, (5, 1))
    inside, native = P.pack(np.eye(3)), lmi.get_backend("native")
    equalities = E @ P.entries - E @ inside
    program = Program([BlockLMI([[P]])], minimize=P.trace(), zero=[equalities])
    x = native.solve(program).x
    assert np.all(np.abs(E @ (x - inside)) <= 1e-11 * np.abs(E).sum(axis=1))
    assert program.objective(x) <= 3
    program = Program([BlockLMI([[P]])], zero=[equalities + E[:, 0] * [1, 0, 0, 0, 0]])
    solution = native.solve(program)
    assert solution.stop == Stop.INFEASIBLE and program.proves(solution.ray)


def test_equalities_may_leave_no_freedom():
    program = Program([BlockLMI([[P]])], minimize=P.trace(), zero=[(P - A @ A.T).entries])
    solution = lmi.get_backend("native").solve(program)
    assert solution.stop == Stop.OPTIMAL and program.errors(solution).worst < 1e-14
    np.testing.assert_allclose(P.unpack(solution.x), A @ A.T)


def test_a_backend_may_take_the_equalities_itself():
    backend, program = backend_or_skip("clarabel"), programs.equalities().program
    eliminated = backend.solve(program)
    backend.takes_equalities = True
    kept = backend.solve(program)
    assert program.errors(kept).worst < 1e-6
    np.testing.assert_allclose(kept.duals.lmis[0], eliminated.duals.lmis[0], atol=1e-4)


def test_equalities_are_exported(tmp_path):
    program, value = programs.equalities()
    lmi.write_sdpa(program, tmp_path / "equal.dat-s")
    pairs = lmi.read_sdpa(tmp_path / "equal.dat-s")
    assert pairs.objective(backend_or_skip("clarabel").solve(pairs).x) == pytest.approx(value)
    mosek = pytest.importorskip("mosek")
    lmi.write_cbf(program, tmp_path / "equal.cbf")
    with mosek.Task() as task:
        task.readdata(str(tmp_path / "equal.cbf"))
        kinds = [task.getdomaintype(task.getaccdomain(i)) for i in range(task.getnumacc())]
        rows = task.getaccafeidxlist(kinds.index(mosek.domaintype.rzero))
        np.testing.assert_allclose([task.getafeg(row) for row in rows], program.f)


def test_expressions_serve_as_objectives_and_linear_constraints():
    """The Lovasz number of the five-cycle is the square root of 5."""
    X, t = lmi.Symmetric("X", 5), lmi.Scalar("t")
    program = lmi.Program(
        [lmi.BlockLMI([[X]])],
        minimize=-t,
        nonnegative=[X.inner(np.ones((5, 5))) - t, t - X[0, 0]],
        zero=[*(X[i, (i + 1) % 5] for i in range(5)), t - X.trace() + 1 - t],
    )
    solution = lmi.get_backend("native").solve(program)
    assert program.objective(solution.x) == pytest.approx(-(5**0.5))


def test_an_index_from_numpys_ix_picks_a_submatrix():
    M, index = np.arange(12.0).reshape(3, 4), np.ix_([2, 0], [1, 3, 0])
    assert np.array_equal(lmi.Constant("M", M)[index].evaluate({}), M[index])


@pytest.mark.parametrize(
    ("habit", "words"),
    [
        (lambda X: X >> 1e-6, r"1e-06 \* identity\(2\)"),
        (lambda X: np.eye(2) <= X, "M >> 0"),
        (lambda X: 0 << X << X, "each LMI on its own"),
        (lambda X: np.kron(np.eye(2), X), "lmi.kron"),
        (lambda X: np.block([[X, X]]), "lmi.bmat"),
        (lambda X: X.trace() >= 1, "nonnegative="),
        (lambda X: X.entries * X, "by a number"),
        (lambda X: X + X.trace(), "entries"),
        (lambda X: lmi.BlockLMI([[X, None], [..., X]]), "zero block"),
        (lambda X: lmi.Program([], minimize=X), "trace"),
        (lambda X: lmi.Program([]).errors(np.zeros(3)), "Solution"),
    ],
)
def test_the_habits_of_other_modelling_tools_get_a_remedy(habit, words):
    with pytest.raises(lmi.InputError, match=words):
        habit(lmi.Symmetric("X", 2))
