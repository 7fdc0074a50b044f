import gc

import pytest
import torch
from devices import target
from reference import SOLVERS, assert_near, gradients, layer_output, wide
from torch import nn
from torch.func import functional_call

import torch_nemo as nemo


def matches_reference(layer, u, output, tolerance=1e-7, expected=None):
    inputs = [u, *(p for p in layer.parameters() if p.requires_grad)]
    expected = layer_output(layer, u) if expected is None else expected
    assert_near(output, expected, tolerance)
    assert_near(gradients(output, inputs, retain_graph=True), gradients(expected, inputs), tolerance)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", [{}, {"constraint": "diagonal", "eta": "learn", "activation": "elu"}])
def test_input_gradient_in_train_eval_and_frozen(kind, solver, options):
    layer, u = kind.layer(solver=solver, **options), kind.input(2).requires_grad_()
    for change in (layer.train, layer.eval, lambda: layer.requires_grad_(False)):
        change()
        matches_reference(layer, u, layer(u))


@pytest.mark.parametrize("solver", ["auto", "peaceman_rachford", "anderson"])
def test_two_calls_in_one_graph_and_two_backward_passes(kind, solver):
    layer, u = kind.layer(kind.inputs, solver=solver, activation="tanh"), kind.input(2).requires_grad_()
    output = layer(layer(u))
    for _ in range(2):
        matches_reference(layer, u, output, expected=layer_output(layer, layer_output(layer, u)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solve_that_ends_at_step_zero_has_its_gradient(kind, solver):
    layer, u = kind.layer(solver=solver), kind.input(2).requires_grad_()
    solution = layer.solve(u, target.place(layer_output(layer, u)))
    assert solution.iterations == 0
    matches_reference(layer, u, solution.x)


def test_a_solve_that_ends_at_max_iter_has_a_gradient(kind):
    layer = kind.layer(solver=nemo.Auto(max_iter=2), backward_solver="auto", activation="identity")
    u = kind.input(2).requires_grad_()
    with pytest.warns(nemo.ConvergenceWarning, match="forward"):
        output = layer(u)
    # The gradient is at the returned x, where other edges may win, and on which that in a gate depends.
    if "max" in getattr(layer, "aggr", ()) or kind.bound_input(u):
        assert torch.autograd.grad(output.sum(), u)[0].isfinite().all()
        return
    assert_near(
        torch.autograd.grad(output.sum(), u), torch.autograd.grad(layer_output(layer, u).sum(), u), 1e-7
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_gradient_scales_with_the_loss(kind, solver):
    layer = kind.layer(solver=solver, dtype=torch.float32, activation="tanh", gamma=0.7)
    u = kind.input(2, dtype=torch.float32).requires_grad_()
    inputs, loss = [u, *layer.parameters()], layer(u).square().sum()
    expected = torch.autograd.grad(layer_output(layer, u).square().sum(), inputs)
    for scale in (1e-13, 1.0, 65536.0, 0.0):
        found = torch.autograd.grad(loss * scale, inputs, retain_graph=True)
        assert_near(found, [wide(e) * scale for e in expected], 3e-3)


@pytest.mark.parametrize("activation", ["relu", "tanh"])
@pytest.mark.parametrize("solver", [nemo.Auto, nemo.PeacemanRachford])
@pytest.mark.once_a_family
@pytest.mark.float64
def test_gradcheck_and_gradgradcheck(kind, activation, solver):
    layer = kind.layer(2, activation=activation, eta="learn", gamma=0.5, solver=solver(tol=1e-14))
    names = [name for name, _ in layer.named_parameters()]

    def call(u, *weights):
        return functional_call(layer, dict(zip(names, weights, strict=True)), u)

    inputs = kind.input(1).requires_grad_(), *layer.parameters()
    assert torch.autograd.gradcheck(call, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_penalty_on_the_input_gradient(kind, solver):
    layer, u = kind.layer(activation="softplus", solver=solver), kind.input(2).requires_grad_()

    def penalised(output):
        (slope,) = gradients(output, u, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), [u, *layer.parameters()])

    assert_near(penalised(layer(u)), penalised(layer_output(layer, u)), 1e-7)


def test_a_failed_backward_solve_says_so(kind):
    layer = kind.layer(backward_solver=nemo.Auto(max_iter=1), activation="tanh")
    with pytest.warns(nemo.ConvergenceWarning, match="backward solve.*backward_solver"):
        layer(kind.input(2)).sum().backward()
    assert layer.last_forward.converged.all() and not layer.last_backward.converged.any()
    assert layer.last_backward.iterations == 1
    layer.backward_solver = nemo.Auto(max_iter=1, on_failure="raise")
    with pytest.raises(nemo.ConvergenceError, match="backward solve"):
        layer(kind.input(2)).sum().backward()


def test_the_output_can_be_changed_in_place(kind):
    layer, u = kind.layer(activation="tanh"), kind.input(2).requires_grad_()
    matches_reference(layer, u, nn.ReLU(inplace=True)(layer(u)), expected=layer_output(layer, u).relu())


@pytest.mark.parametrize("solver", ["auto", "peaceman_rachford"])
def test_a_checkpoint_that_keeps_matrix_products(kind, solver, keeping_products):
    layer, u = kind.layer(activation="tanh", solver=solver, eta="learn"), kind.input(2).requires_grad_()
    matches_reference(layer, u, keeping_products(layer, u))


@pytest.mark.constrained
@pytest.mark.parametrize("gamma", [-50, -1, -0.2, 0, 0.5, 0.999])
@pytest.mark.parametrize("n", [1, 4, 40])
def test_a_new_layer_learns_every_weight_at_any_gamma(kind, gamma, n):
    layer, u = kind.layer(n, gamma=gamma, activation="tanh"), kind.input(8)
    x = layer(u)
    assert 0.05 < x.std() < 2 or (hasattr(layer, "aggr") and gamma > 0.9)  # Long channels start small.
    assert all(gradient.any() for gradient in gradients(x, list(layer.parameters())))
    assert layer.A.count_nonzero() >= n * min(n, 8) / 2


def test_saved_bytes_do_not_depend_on_the_iterations(kind):
    def saved_bytes(steps):
        layer, sizes = kind.layer(solver=nemo.Auto(tol=0, max_iter=steps, on_failure="ignore")), []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.nbytes) or t, lambda t: t):
            layer(kind.input(2))
        assert layer.last_forward.iterations == steps
        return sum(sizes)

    assert saved_bytes(10) == saved_bytes(200) > 0


def test_training_leaves_no_tensors_behind_and_keeps_the_constraint(kind):
    layer = kind.layer(dtype=torch.float32, eta="learn")
    optimizer, u = torch.optim.Adam(layer.parameters(), lr=0.01), kind.input(2, dtype=torch.float32)

    def live_tensors_after(steps):
        for _ in range(steps):
            optimizer.zero_grad()
            (layer(u) - 5).square().mean().backward()
            optimizer.step()
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    steps = 500 if type(layer) is nemo.Equilibrium and target.is_cpu else 20
    live_tensors_after(1)
    gc.collect()
    gc.disable()  # what only the cycle collector frees is a leak between its runs
    try:
        assert live_tensors_after(5) >= live_tensors_after(steps)
    finally:
        gc.enable()
    assert layer.log_norm(*kind.bound_input(u)).max() <= layer.gamma
    assert not kind.constrained or not torch.allclose(layer.eta.cpu(), torch.ones(4))


@pytest.mark.parametrize("bad", [torch.inf, torch.nan])
def test_a_non_finite_incoming_gradient_passes_through_as_a_grad_scaler_expects(kind, bad):
    layer = kind.layer(solver=nemo.Auto(on_failure="raise"), activation="tanh")
    u = kind.input(2).requires_grad_()
    x = layer(u)
    incoming = torch.ones_like(x)
    incoming[(0,) * x.dim()] = bad
    x.backward(incoming)
    assert layer.last_backward.converged.tolist() == [False, True] and not layer.B.grad.isfinite().all()
    assert_near(u.grad[1], torch.autograd.grad(layer_output(layer, u).sum(), u)[0][1], 1e-7)
