"""Every atom and constraint class of the installed cvxpy gives cvxpy's optimum, or is refused."""

import inspect
import types

import cvxpy as cp
import numpy as np
import pytest

import ctrlbmi as cb
from ctrlbmi.proofs.cvxpy_points import check_point

pytestmark = pytest.mark.filterwarnings("ignore", "error:the bound")

a = np.array([0.3, -0.8, 0.5])
G = np.array([[1.0, -0.4, 0.2], [0.3, 0.9, -0.7]])
Q = np.array([[2.0, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1.5]])

# x is a vector, u a positive one, s a positive number, M a matrix, S symmetric and P definite.
USES = {
    "abs": [lambda v: cp.abs(v.x)],
    "bmat": [lambda v: cp.bmat([[v.S, v.M.T], [v.M, np.eye(2)]])],
    "broadcast_to": [lambda v: cp.broadcast_to(v.x, (2, 3))],
    "concatenate": [lambda v: cp.concatenate([v.M, v.S], axis=0)],
    "conj": [lambda v: cp.conj(v.x)],
    "conv": [lambda v: cp.conv(a, v.x)],
    "convolve": [lambda v: cp.convolve(a, v.x)],
    "cummax": [lambda v: cp.cummax(v.x), lambda v: cp.cummax(v.M, axis=1)],
    "cumsum": [lambda v: cp.cumsum(v.x), lambda v: cp.cumsum(v.M, axis=1)],
    "cvar": [lambda v: cp.cvar(v.x, 0.5)],
    "diag": [lambda v: cp.diag(v.x), lambda v: cp.diag(v.S, 1)],
    "diff": [lambda v: cp.diff(v.M, axis=1)],
    "dotsort": [lambda v: cp.dotsort(v.M, a)],
    "einsum": [lambda v: cp.einsum("ij,j->i", v.M, a)],
    "entr": [lambda v: cp.entr(v.u)],
    "exp": [lambda v: cp.exp(v.x)],
    "geo_mean": [lambda v: cp.geo_mean(v.u), lambda v: cp.geo_mean(v.u, [np.pi, 0, 1])],
    "harmonic_mean": [lambda v: cp.harmonic_mean(v.u)],
    "hstack": [lambda v: cp.hstack([v.x, v.s])],
    "huber": [lambda v: cp.huber(v.x, 0.4)],
    "inv_pos": [lambda v: cp.inv_pos(v.u)],
    "inv_prod": [lambda v: cp.inv_prod(v.u)],
    "kl_div": [lambda v: cp.kl_div(v.u, v.s)],
    "kron": [lambda v: cp.kron(G, v.M), lambda v: cp.kron(v.M, G)],
    "lambda_max": [lambda v: cp.lambda_max(v.S), lambda v: cp.lambda_max(v.M[:, :2])],
    "lambda_min": [lambda v: cp.lambda_min(Q @ v.S @ Q / 7)],
    "lambda_sum_largest": [lambda v: cp.lambda_sum_largest(v.S, 2)],
    "lambda_sum_smallest": [lambda v: cp.lambda_sum_smallest(v.S, 2)],
    "log": [lambda v: cp.log(v.u)],
    "log1p": [lambda v: cp.log1p(v.u)],
    "log_det": [lambda v: cp.log_det(v.P)],
    "log_normcdf": [lambda v: cp.log_normcdf(v.x)],
    "log_sum_exp": [lambda v: cp.log_sum_exp(v.x), lambda v: cp.log_sum_exp(v.M, axis=0)],
    "loggamma": [lambda v: cp.loggamma(v.s)],
    "logistic": [lambda v: cp.logistic(v.x)],
    "matmul": [lambda v: cp.matmul(G, v.S)],
    "matrix_frac": [
        lambda v: cp.matrix_frac(v.x, v.P),
        lambda v: cp.matrix_frac(v.M.T, cp.Constant(Q)),
    ],
    "max": [lambda v: cp.max(v.x), lambda v: cp.max(v.M, axis=1, keepdims=True)],
    "maximum": [lambda v: cp.maximum(v.x, v.s - 1, a)],
    "mean": [lambda v: cp.mean(v.M, axis=0)],
    "min": [lambda v: cp.min(v.M, axis=0)],
    "minimum": [lambda v: cp.minimum(v.x, a)],
    "mixed_norm": [lambda v: cp.mixed_norm(v.M, 2, 1)],
    "moveaxis": [lambda v: cp.moveaxis(v.M, [0], [1])],
    "multiply": [lambda v: cp.multiply(G, v.M)],
    "neg": [lambda v: cp.neg(v.x)],
    "norm": [lambda v, p=p: cp.norm(v.M, p) for p in (1, 2, "inf", "fro", "nuc")],
    "norm1": [lambda v: cp.norm1(v.M, axis=0)],
    "norm2": [lambda v: cp.norm2(v.M, axis=1)],
    "normNuc": [lambda v: cp.normNuc(v.M.T)],
    "norm_inf": [lambda v: cp.norm_inf(v.x), lambda v: cp.norm_inf(v.M, axis=1)],
    "outer": [lambda v: cp.outer(a, v.x)],
    "partial_trace": [lambda v: cp.partial_trace(cp.kron(G[:, :2], v.S), (2, 3), 0)],
    "partial_transpose": [lambda v: cp.partial_transpose(cp.kron(G[:, :2], v.S), (2, 3), 0)],
    "permute_dims": [lambda v: cp.permute_dims(v.M, [1, 0])],
    "perspective": [lambda v: cp.perspective(cp.sum_squares(v.x), v.scale)],
    "pnorm": [
        lambda v: cp.pnorm(v.x, 3),
        lambda v: cp.pnorm(v.x, np.pi),
        lambda v: cp.pnorm(v.u, 0.5),
        lambda v: cp.pnorm(v.u, -np.e),
        lambda v: cp.pnorm(v.M, 2, axis=0, keepdims=True),
    ],
    "pos": [lambda v: cp.pos(v.x)],
    "power": [lambda v, p=p: cp.power(v.u, p) for p in (-2, 0, 0.3, 1.5, 3, 6, np.pi, 1 / np.e)],
    "promote": [lambda v: cp.promote(v.s, (2, 2))],
    "ptp": [lambda v: cp.ptp(v.x)],
    "quad_form": [lambda v: cp.quad_form(v.x, Q), lambda v: cp.quad_form(v.x, -G.T @ G)],
    "quad_over_lin": [lambda v: cp.quad_over_lin(v.M, v.s)],
    "rel_entr": [lambda v: cp.rel_entr(v.u, v.s)],
    "reshape": [lambda v, order=order: cp.reshape(v.M, (3, 2), order) for order in "CF"],
    "scalar_product": [lambda v: cp.scalar_product(G, v.M)],
    "scalene": [lambda v: cp.scalene(v.x, 2, 3)],
    "sigma_max": [lambda v: cp.sigma_max(v.M)],
    "sqrt": [lambda v: cp.sqrt(v.u)],
    "square": [lambda v: cp.square(v.x)],
    "squeeze": [lambda v: cp.squeeze(v.M[:1])],
    "stack": [lambda v: cp.stack([v.x, v.u], axis=1)],
    "std": [lambda v: cp.std(v.x)],
    "sum": [lambda v: cp.sum(v.M, axis=1, keepdims=True)],
    "sum_largest": [lambda v: cp.sum_largest(v.M, 2)],
    "sum_smallest": [lambda v: cp.sum_smallest(v.x, 2)],
    "sum_squares": [lambda v: cp.sum_squares(v.M)],
    "swapaxes": [lambda v: cp.swapaxes(v.M, 0, 1)],
    "tr_inv": [lambda v: cp.tr_inv(v.P)],
    "trace": [lambda v: cp.trace(Q @ v.S)],
    "transpose": [lambda v: cp.transpose(v.M)],
    "tv": [lambda v: cp.tv(v.x), lambda v: cp.tv(v.M)],
    "upper_tri": [lambda v: cp.vec(cp.upper_tri(v.S), "C")],
    "var": [lambda v: cp.var(v.x)],
    "vdot": [lambda v: cp.vdot(a, v.x)],
    "vec": [lambda v: cp.vec(v.M, "F")],
    "vec_to_upper_tri": [lambda v: cp.vec_to_upper_tri(v.x)],
    "von_neumann_entr": [lambda v: cp.von_neumann_entr(v.P)],
    "vstack": [lambda v: cp.vstack([v.M, v.S])],
    "xexp": [lambda v: cp.xexp(v.scale)],
    "hermitian_wrap": [lambda v: cp.hermitian_wrap(v.S)],
    "psd_wrap": [lambda v: cp.psd_wrap(v.P)],
    "skew_symmetric_wrap": [lambda v: cp.skew_symmetric_wrap(v.M[:, :2] - v.M[:, :2].T)],
    "symmetric_wrap": [lambda v: cp.symmetric_wrap(v.S)],
}
BEYOND_CVXPY = {"imag", "prod", "real"}  # of real variables; compared with closed forms below
REFUSED = {
    "ceil": lambda v: cp.ceil(v.s),
    "condition_number": lambda v: cp.condition_number(v.P),
    "cumprod": lambda v: cp.cumprod(v.u),
    "diff_pos": lambda v: cp.diff_pos(v.scale + 3, v.scale),
    "dist_ratio": lambda v: cp.dist_ratio(v.x, a, -a),
    "eye_minus_inv": lambda v: cp.eye_minus_inv(v.P),
    "floor": lambda v: cp.floor(v.s),
    "gen_lambda_max": lambda v: cp.gen_lambda_max(v.S, v.P),
    "gmatmul": lambda v: cp.gmatmul(np.eye(1), cp.Variable(1, pos=True)),
    "length": lambda v: cp.length(v.x),
    "one_minus_pos": lambda v: cp.one_minus_pos(v.s),
    "pf_eigenvalue": lambda v: cp.pf_eigenvalue(v.P),
    "quantum_cond_entr": lambda v: cp.quantum_cond_entr(
        cp.Variable((4, 4), symmetric=True), (2, 2)
    ),
    "quantum_rel_entr": lambda v: cp.quantum_rel_entr(v.P, Q),
    "resolvent": lambda v: cp.resolvent(v.P, 9),
    "sign": lambda v: cp.sign(v.s),
}
CONSTRAINTS = {
    "Equality": lambda v: v.s * G == v.M,
    "ExpCone": lambda v: cp.ExpCone(v.x + 1, v.u, 2 - v.x),
    "Inequality": lambda v: v.s - 1.5 >= v.M,
    "NonNeg": lambda v: cp.NonNeg(v.x - v.u + 1),
    "NonPos": lambda v: cp.NonPos(v.x + v.u - 1),
    "PSD": lambda v: v.S >> Q - v.s * np.eye(3),
    "PowCone3D": lambda v: cp.PowCone3D(v.u, 2 - v.u, v.x + 1, [0.2, 0.5, 0.7]),
    "PowCone3DApprox": lambda v: cp.PowCone3DApprox(v.s, v.u[0], v.x[0] + 2, 0.25),
    "PowConeND": lambda v: cp.PowConeND(v.u, v.s + 1, np.array([0.2, 0.3, 0.5])),
    "SOC": lambda v: cp.SOC(v.u - 0.5, v.M, axis=0),
    "Zero": lambda v: cp.Zero(cp.sum(v.x) - v.s),
}
REFUSED_CONSTRAINTS = {
    "FiniteSet": lambda v: cp.FiniteSet(v.s, [1, 2]),
    "OpRelEntrConeQuad": lambda v: cp.OpRelEntrConeQuad(v.P, cp.Constant(Q), v.S, 2, 2),
    "RelEntrConeQuad": lambda v: cp.RelEntrConeQuad(v.u, v.u + 1, v.x, 2, 2),
}


def variables():
    x, M, S = cp.Variable(3), cp.Variable((2, 3)), cp.Variable((3, 3), symmetric=True)
    u, s, scale = cp.Variable(3), cp.Variable(), cp.Variable(nonneg=True)
    return types.SimpleNamespace(x=x, M=M, S=S, P=S + 4 * np.eye(3), u=u, s=s, scale=scale)


def setting(v, item):
    """A box, a linear cost and the box's centre, for the variables that `item` has."""
    centres = [(v.x, a), (v.M, G), (v.S, Q - np.eye(3)), (v.u, 1.5 + a / 2), (v.s, 1.3)]
    box, cost, used = [], 0, {each.id for each in item.variables()}
    for variable, centre in [*centres, (v.scale, 1.2)]:
        if variable.id in used:
            box += [variable >= centre - 1, variable <= centre + 1]
            slopes = np.cos(1 + 2 * np.arange(variable.size)).reshape(variable.shape)
            cost += cp.sum(cp.multiply(slopes, variable))
            variable.value = centre
    return box, cost


def convex_number(expression):
    weights = 1 + np.arange(expression.size).reshape(expression.shape) / expression.size
    total = cp.sum(cp.multiply(weights, expression))
    return -total if total.is_concave() and not total.is_convex() else total


def assert_same_optimum(problem):
    solution = cb.solve(problem)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(np.sum(problem.objective.value), rel=2e-5, abs=1e-9)
    assert check_point(problem, {v.id: np.array(v.value) for v in problem.variables()}).inside
    for variable in problem.variables():
        variable.value = None
    optimum = problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    assert solution.value == pytest.approx(optimum, rel=2e-4, abs=2e-4)
    assert solution.lower_bound <= optimum + 1e-5 * (1 + abs(optimum))


def installed(table):
    return [name for name in table if hasattr(cp, name)]


def test_the_tables_name_every_atom_and_constraint_class():
    atoms = {name for name, item in vars(cp.atoms).items() if callable(item) and name[0].islower()}
    assert atoms - {"deep_flatten"} <= {*USES, *BEYOND_CVXPY, *REFUSED}
    classes = {
        name
        for name, item in vars(cp).items()
        if inspect.isclass(item)
        and issubclass(item, cp.Constraint)
        and not inspect.isabstract(item)
    }
    assert classes <= {*CONSTRAINTS, *REFUSED_CONSTRAINTS}


@pytest.mark.parametrize("place", ["cost", "constraint"])
@pytest.mark.parametrize(
    ("name", "k"), [(name, k) for name in installed(USES) for k in range(len(USES[name]))]
)
def test_an_atom_gives_cvxpys_optimum(name, k, place):
    v = variables()
    term = convex_number(USES[name][k](v))
    box, cost = setting(v, term)
    if place == "cost":
        problem = cp.Problem(cp.Minimize(term + cost / 3), box)
    else:
        problem = cp.Problem(cp.Minimize(cost), [term <= np.sum(term.value) + 0.1, *box])
    assert_same_optimum(problem)


@pytest.mark.parametrize("name", installed(CONSTRAINTS))
def test_a_constraint_class_gives_cvxpys_optimum(name):
    v = variables()
    constraint = CONSTRAINTS[name](v)
    box, cost = setting(v, constraint)
    for sign in (1, -1):
        assert_same_optimum(cp.Problem(cp.Minimize(sign * cost), [constraint, *box]))


@pytest.mark.parametrize("name", installed(REFUSED))
def test_an_atom_that_is_not_convex_or_only_approximated_is_refused(name):
    term = cp.sum(REFUSED[name](variables()))
    for problem in (cp.Problem(cp.Minimize(term)), cp.Problem(cp.Minimize(0), [term >= 1])):
        with pytest.raises(cb.InputError, match=f"neither convex|approximates|{name}"):
            cb.solve(problem)


@pytest.mark.parametrize("name", installed(REFUSED_CONSTRAINTS))
def test_a_constraint_class_is_refused_by_name(name):
    with pytest.raises(cb.InputError, match=name):
        cb.solve(cp.Problem(cp.Minimize(0), [REFUSED_CONSTRAINTS[name](variables())]))


def test_atoms_that_cvxpy_does_not_solve_for_real_variables():
    x = cp.Variable(3, bounds=[-1, 2])
    parts = cp.Minimize(cp.sum(cp.real(x) + 5 * cp.imag(x)))
    assert cb.solve(cp.Problem(parts)).value == pytest.approx(-3, abs=1e-3)
    assert cb.solve(cp.Problem(cp.Minimize(cp.prod(x)))).value == pytest.approx(-4, abs=1e-3)


@pytest.mark.parametrize(
    "name", ["abs", "cumsum", "huber", "lambda_max", "log_det", "log_sum_exp", "pnorm", "sigma_max"]
)
def test_an_atom_of_products_gives_the_best_of_the_convex_problems(name):
    v, k, fixed = variables(), cp.Variable(bounds=[0.5, 1.5]), cp.Parameter()

    def problem(gain):
        products = types.SimpleNamespace(x=gain * v.x - 1, M=gain * v.M - 1, S=gain * v.S - Q)
        products.P = products.S + 8 * np.eye(3)
        term = cp.sum(USES[name][0](products)) * (-1 if name == "log_det" else 1)
        box, cost = setting(v, term)
        return cp.Problem(cp.Minimize(term + cost / 3 + gain), box)

    solution, convex = cb.solve(problem(k), abs_gap=0.01), problem(fixed)
    optima = []
    for fixed.value in [*np.linspace(0.5, 1.5, 11), k.value]:
        optima.append(convex.solve(solver=cp.CLARABEL))
    assert solution.status == "optimal"
    assert solution.lower_bound <= min(optima) + 1e-6
    assert optima[-1] - 1e-6 <= solution.value <= min(optima) + 0.01
