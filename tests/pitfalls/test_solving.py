import math

import pytest
import torch
from devices import target
from reference import SOLVERS, assert_near, layer_output, wide

import torch_nemo as nemo

F32 = {"dtype": torch.float32}
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def distance(a, b):
    return (wide(a) - wide(b)).abs().flatten(1).amax(1)


@every_solver
def test_a_sample_is_not_judged_by_its_neighbours(kind, solver):
    layer, u = kind.layer(solver=solver, **F32), kind.input(3, **F32)
    u[1:] *= 1e6
    alone, together = layer.solve(u[:1]), layer.solve(u)
    assert distance(alone.x, together.x[:1]) <= wide(alone.error_bound + together.error_bound[0]) < 0.02


@every_solver
def test_a_unit_switched_off_by_a_huge_bias_leaves_the_others_accurate(kind, solver):
    layer, u = kind.layer(solver=solver, gamma=0.8, **F32), kind.input(3, **F32)
    layer.b.data[0] = -1e6
    solution = layer.solve(u)
    assert_near(solution.x, layer_output(layer, u), 5e-4)
    assert solution.error_bound.max() < 5e-3


@every_solver
@pytest.mark.parametrize("activation", ["relu", "tanh"])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_non_finite_row_is_flagged_and_harms_no_other(kind, solver, activation, bad):
    layer, u = kind.layer(solver=solver, activation=activation), kind.input(3)
    expected = layer_output(layer, u)
    u[1].view(-1)[0] = bad
    with pytest.warns(nemo.ConvergenceWarning, match="1 of 3 samples are non-finite"):
        solution = layer.solve(u)
    assert solution.converged.tolist() == [True, False, True]
    assert solution.x[1].isnan().all() and solution.error_bound[1] == math.inf
    assert_near(solution.x[::2], expected[::2], 1e-8)
    assert solution.iterations < 500


@every_solver
@pytest.mark.parametrize("dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.float64)])
@pytest.mark.parametrize("case", ["zero", "stiff", "dead"])
def test_degenerate_problems(kind, solver, dtype, case):
    layer, u = kind.layer(solver=solver, dtype=dtype), kind.input(2, dtype=dtype).requires_grad_()
    if case == "dead":
        layer.b.data.fill_(-100)
    else:
        kind.set_diagonal(layer, 0 if case == "zero" else -50)
    expected = layer_output(layer, u)
    for x0 in (None, target.place(expected)):
        x = layer(u, x0)
        assert_near(x, expected, 1e-3)
        assert_near(
            torch.autograd.grad(x.sum(), u), torch.autograd.grad(expected.sum(), u, retain_graph=True), 1e-3
        )


@pytest.mark.parametrize("options", [{}, {"tol": 1e-9}, {"max_iter": 5}])
def test_the_error_bound_is_true_near_the_edge(kind, options):
    layer = kind.layer(8, gamma=0.999, solver=nemo.Auto(on_failure="ignore", **options), **F32)
    kind.raw(layer).data.abs_().add_(0.5)
    layer.B.data.abs_()
    u = kind.input(3, **F32).abs() + 1
    solution = layer.solve(u)
    error = distance(solution.x, layer_output(layer, u))
    assert (error <= wide(solution.error_bound)).all() and solution.error_bound.isfinite().all()


@every_solver
@pytest.mark.loop_only
def test_tracing_gives_the_same_answer(kind, solver):
    layer, u = kind.layer(solver=solver), kind.input(2)
    plain, traced = layer.solve(u), layer.solve(u, trace=True)
    assert (distance(plain.x, traced.x) <= wide(plain.error_bound + traced.error_bound)).all()
    assert plain.trace is None and traced.trace.shape == (traced.iterations, 2)
    assert torch.equal(traced.trace[-1], traced.residual)


@every_solver
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
@pytest.mark.parametrize("n", [1, 4])
def test_any_leading_dimensions(kind, solver, batch, n, backend):
    layer, u = kind.layer(n, solver=solver), kind.input(*batch).requires_grad_()
    solution = layer.solve(u, trace=backend == "torch")
    assert solution.x.shape == layer(u).shape == (*batch, n, *kind.space)
    assert solution.converged.shape == solution.residual.shape == solution.error_bound.shape == batch
    assert backend == "native" or solution.trace.shape == (solution.iterations, *batch)
    solution.x.sum().backward()
    assert u.grad.shape == u.shape and kind.raw(layer).grad.isfinite().all()
    if u.numel():
        flat = u.reshape(-1, *u.shape[len(batch) :])
        assert_near(solution.x, layer_output(layer, flat).view(solution.x.shape), 1e-8)


def test_non_contiguous_input(kind):
    layer, u = kind.layer(), kind.input(kind.inputs).transpose(0, 1)
    assert_near(layer(u), layer_output(layer, u.contiguous()), 1e-8)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"gamma": 1.0}, ValueError, "gamma must be a finite number below 1; got 1.0"),
        ({"gamma": math.nan}, ValueError, "gamma must be .*nan"),
        ({"eta": torch.tensor([1.0, 0, 1, 1])}, ValueError, r"eta must be positive.*eta\[1\] = 0"),
        ({"eta": torch.ones(3)}, ValueError, r"eta must have shape \(4,\)"),
        ({"eta": "lern"}, ValueError, "eta must be None, 'learn' or .*'lern'"),
        ({"solver": "peaceman"}, ValueError, "solver must be one of .*'peaceman_rachford'.*got 'peaceman'"),
        ({"backward_solver": nemo.Auto}, TypeError, "backward_solver must be a name.*or a Solver instance"),
        ({"constraint": "diag"}, ValueError, "constraint must be one of 'projection', 'diagonal'"),
        ({"activation": "rellu"}, ValueError, "activation must be one of 'relu'"),
        ({"gama": 0.5}, TypeError, "gama"),
        ({"n": 0}, ValueError, "out_.* must be an integer of at least 1; got 0"),
    ],
)
@pytest.mark.constrained
def test_a_bad_argument_is_named(kind, options, error, message):
    with pytest.raises(error, match=message):
        kind.layer(**options)


def test_a_bad_input_is_named(kind):
    layer, u = kind.layer(), kind.input(2)
    with pytest.raises(
        ValueError, match=rf"the input must have shape \((\*|nodes), {kind.inputs}.*got \(\d, 2"
    ):
        layer(u[:, :2])
    with pytest.raises(TypeError, match=r"floating-point tensor; got dtype torch\.int64"):
        layer(u.long())
    with pytest.raises(TypeError, match=rf"{target.dtype} on {target.device}; got torch\.float16"):
        layer(u.half())
    with pytest.raises(ValueError, match=r"x0 must broadcast to .*got \(7,\)"):
        layer(u, u.new_zeros(7))


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("constraint", ["projection", "diagonal"])
@pytest.mark.parametrize("eta", [None, "learn", torch.linspace(0.1, 3, 16)])
@pytest.mark.constrained
def test_raw_weights_of_any_size_give_a_feasible_matrix_that_solves(kind, scale, constraint, eta):
    layer = kind.layer(16, constraint=constraint, eta=eta, solver=nemo.Auto(on_failure="raise"), **F32)
    layer.raw_A.data.normal_(std=scale)
    if layer.log_eta is not None:
        layer.log_eta.data.normal_()
    width = 16 // kind.groups
    for A, weights in zip(wide(layer.A).split(width), wide(layer.eta).split(width), strict=True):
        A = A.reshape(width, width, -1)
        d = A[..., A.shape[2] // 2].diagonal()
        assert (d - d.abs() + A.abs().sum(2) @ weights / weights).max() <= layer.gamma
    layer(kind.input(2, **F32)).sum().backward()
    assert layer.last_backward.converged.all()


@every_solver
@pytest.mark.parametrize("name", ["recurrent", "B", "last"])
def test_weights_that_turn_nan_are_reported_at_once(kind, solver, name):
    layer = kind.layer(solver=solver, eta="learn")
    weights = {"recurrent": kind.raw(layer), "B": layer.B, "last": list(layer.parameters())[-1]}
    # A convolution may skip a tap of B that meets only the padding, so there a whole row turns NaN.
    weights[name].data.view(-1)[slice(layer.B[0].numel()) if name == "B" else 1] = math.nan
    with pytest.warns(nemo.ConvergenceWarning, match="the weights hold NaN"):
        layer(kind.input(2))
    # The kernel first checks once the steps have settled, which those of a sound group take longer to do.
    assert layer.last_forward.iterations < (10 if kind.groups == 1 else 30)
