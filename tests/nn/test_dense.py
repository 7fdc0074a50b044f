import pytest
import torch
from reference import assert_near, equilibrium, randn

import torch_nemo as nemo
from torch_nemo.constraints import Projection


@nemo.backend("torch")
def test_the_projection_constraint_is_the_projection():
    eta = randn(5).exp()
    layer = nemo.Equilibrium(3, 5, gamma=0.3, eta=eta, dtype=torch.float64)
    assert torch.equal(layer.A, nemo.project(layer.raw_A, 0.3, eta)) and torch.equal(layer.eta, eta)
    assert layer.log_norm().item() == pytest.approx(0.3)


def test_learned_weights_give_a_similar_matrix():
    layer = nemo.Equilibrium(3, 5, gamma=0.3, eta="learn", dtype=torch.float64)
    layer.log_eta.data.normal_()
    assert_near(layer.A, layer.eta[:, None] * nemo.project(layer.raw_A, 0.3) / layer.eta, 1e-14)


def test_the_diagonal_constraint_only_lowers_the_diagonal():
    layer = nemo.Equilibrium(3, 2, gamma=0.5, constraint="diagonal")
    layer.raw_A.data = torch.tensor([[1.0, -3.0], [0.25, 0.0]])
    assert_near(layer.A, torch.tensor([[-2.5, -3.0], [0.25, 0.0]]), 1e-6)


@nemo.backend("torch")
def test_the_constraint_is_applied_once_a_call_and_not_again_in_inference(monkeypatch):
    calls, constrain = [], Projection.apply
    monkeypatch.setattr(Projection, "apply", lambda *a, **k: calls.append(1) or constrain(*a, **k))
    layer, u = nemo.Equilibrium(3, 5), torch.randn(2, 3)
    layer(u).sum().backward()
    assert len(calls) == 1
    with torch.no_grad():
        assert torch.equal(layer(u), layer(u))
    assert len(calls) == 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("A", [[[-3.0, 2.0], [0.5, 0.25]], [[0.0, 30.0], [0.02, 0.1]]])
def test_from_weights_keeps_the_weights(A, dtype):
    A, B, b, u = (t.to(dtype) for t in (torch.tensor(A), randn(2, 3), randn(2), randn(4, 3)))
    layer = nemo.Equilibrium.from_weights(A, B, b, activation="tanh")
    assert torch.equal(layer.A, A) and torch.equal(layer.B, B) and torch.equal(layer.b, b)
    assert nemo.log_norm(A, eta=layer.eta) <= layer.gamma < 1
    assert_near(layer(u), equilibrium(A, u @ B.T + b, "tanh"), 1e-3)


def test_from_weights_refuses_what_it_cannot_keep():
    with pytest.raises(ValueError, match="no eta gives"):
        nemo.Equilibrium.from_weights(torch.ones(2, 2), torch.ones(2, 3))
    with pytest.raises(ValueError, match=r"gamma must be at least μ\(A\) = 0.5"):
        nemo.Equilibrium.from_weights(torch.eye(2) / 2, torch.ones(2, 3), gamma=0.25)
    with pytest.raises(ValueError, match=r"B must have shape \(2, in_features\); got \(3, 2\)"):
        nemo.Equilibrium.from_weights(torch.eye(2) / 2, torch.ones(3, 2))


@pytest.mark.parametrize("name", ["activation", "eta", "constraint", "tol"])
def test_an_assignment_that_would_do_nothing_is_refused(name):
    with pytest.raises(AttributeError, match=f"{name} (is read-only|belongs to the solver)"):
        setattr(nemo.Equilibrium(3, 5), name, torch.nn.Tanh())


def test_the_settings_of_a_users_activation_are_saved():
    class Scaled(nemo.Activation):
        def __init__(self, gain):
            self.gain = gain

        def __call__(self, v):
            return self.gain * v

    first, second = (nemo.Equilibrium(3, 5, activation=Scaled(gain)) for gain in (0.5, 0.25))
    with pytest.raises(RuntimeError, match=r"Scaled\(gain=0.25\)"):
        first.load_state_dict(second.state_dict())


def test_repr_shows_the_settings():
    assert repr(nemo.Equilibrium(3, 5, bias=False)) == (
        "Equilibrium(in_features=3, out_features=5, gamma=0.95, activation=ReLU(), "
        "constraint=projection, solver=Auto, bias=False)"
    )
