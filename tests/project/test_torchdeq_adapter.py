"""The adapter in examples/, against TorchDEQ itself."""

import argparse
import copy

import pytest
import torch
import torchdeq
from reference import assert_near, gradients, randn
from torch import nn
from torchdeq.dropout import VariationalDropout
from torchdeq.norm import apply_norm

import torch_nemo as nemo
from examples.torchdeq_adapter import get_deq

CONVERGED = {"f_max_iter": 200, "f_tol": 1e-13, "b_max_iter": 200, "b_tol": 1e-13}


class Model(nn.Module):
    """With a gain of 4, plain steps do not converge, so one step too many or too few shows."""

    def __init__(self, gain=4.0, is_list=False):
        super().__init__()
        self.linear, self.u = nn.Linear(8, 8).double(), nn.Parameter(randn(4, 8))
        self.gain, self.is_list, self.dropout = gain, is_list, nn.Identity()

    def one(self, z):
        return torch.tanh(self.gain * self.dropout(self.linear(z)) + self.u)

    def two(self, z, y):
        return self.one(z) + y.mean((1, 2))[:, None] / 4, z[:, :6].view(4, 2, 3).sin() / 2

    def forward(self, deq, **keywords):
        z0 = torch.zeros(4, 8).double()
        if not self.is_list:
            return deq(self.one, z0, **keywords)[0]
        states = deq(self.two, [z0, z0.new_zeros(4, 2, 3)], **keywords)[0]
        return [torch.cat([z, y.flatten(1)], 1) for z, y in states]

    def results(self, deq, **keywords):
        states = torch.stack(self(deq, **keywords))
        assert states.requires_grad == deq.training
        return [states, *(gradients(states, list(self.parameters())) if deq.training else ())]


def assert_alike(model, options, tolerance, training=True, **keywords):
    ours, theirs = (make(**options).train(training) for make in (get_deq, torchdeq.get_deq))
    assert_near(model.results(ours, **keywords), model.results(theirs, **keywords), tolerance)


@pytest.mark.parametrize("is_list", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"f_max_iter": 12, "n_states": 3},
        {"f_max_iter": 14, "n_states": 3, "grad": [1, 2, 3], "tau": 0.7},
        {"f_max_iter": 12, "indexing": [3, 8], "f_stop_mode": "rel"},
        {"f_max_iter": 14, "n_states": 3, "core": "indexing"},
        {"f_max_iter": 12, "indexing": [3, 8], "grad": 2, "core": "indexing"},
        {"f_max_iter": 12, "n_states": 2, "f_solver": "simple_fixed_point_iter"},
        {"f_max_iter": 0, "grad": 5, "sup_gap": 2},
        {"f_max_iter": 4, "grad": 5, "sup_loc": [1, 3]},
        {"f_max_iter": 6, "eval_factor": 1.5},
        {"f_max_iter": 6, "eval_f_max_iter": 11},
    ],
    ids=str,
)
def test_plain_steps_match_though_they_do_not_converge(options, is_list):
    for training in (True, False):
        assert_alike(Model(is_list=is_list), options, 1e-9, training)


@pytest.mark.parametrize("given", [{"f_max_iter": 8}, {"tau": 0.6}, {"return_final": True}], ids=str)
def test_the_options_of_one_call(given):
    for training in (True, False):
        assert_alike(Model(), {"f_max_iter": 12, "n_states": 2}, 1e-9, training, solver_kwargs=given)


@pytest.mark.parametrize("mode", ["abs", "rel"])
def test_it_stops_early_at_the_same_step(mode):
    assert_alike(Model(gain=1.0), {"f_tol": 1e-2, "f_stop_mode": mode}, 1e-12)


@pytest.mark.parametrize("is_list", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"ift": True},
        {"hook_ift": True},
        {"ift": True, "b_max_iter": 3},
        {"ift": True, "b_tol": 1e-2},
        {"ift": True, "indexing": [2, 4]},
        {"ift": True, "f_solver": "anderson", "b_solver": "broyden"},
        {"f_solver": "broyden", "grad": 3, "tau": 0.6},
    ],
    ids=str,
)
def test_what_matches_at_an_equilibrium(options, is_list):
    assert_alike(Model(1.0, is_list), CONVERGED | options, 1e-7)


def test_short_of_an_equilibrium_ift_gives_the_same_states_and_anderson_warns():
    model, options = Model(), {"ift": True, "f_max_iter": 6, "n_states": 2}
    assert_near(model(get_deq(**options)), model(torchdeq.get_deq(**options)), 1e-12)
    with pytest.warns(nemo.ConvergenceWarning):
        model(get_deq(f_solver="anderson", f_max_iter=6))


def test_a_model_keeps_its_flags_its_weights_and_torchdeqs_modules():
    parser = argparse.ArgumentParser()
    torchdeq.utils.add_deq_args(parser)
    args = parser.parse_args(["--f_max_iter=12", "--n_states=3"])
    original, found = Model(), []
    for make in (torchdeq.get_deq, get_deq):
        model = copy.deepcopy(original)
        model.deq, model.dropout = make(args), VariationalDropout(0.2)
        apply_norm(model)
        model.load_state_dict(found[0][0] if found else model.state_dict())
        torch.manual_seed(0)
        results = []
        for _ in range(2):
            torchdeq.reset_deq(model)
            results += model.results(model.deq)
        found.append((model.state_dict(), results))
    assert_near(found[1][1], found[0][1], 1e-9)


@pytest.mark.parametrize("mode", ["abs", "rel"])
@pytest.mark.parametrize("solver", ["anderson", "broyden"])
def test_a_looser_tolerance_takes_fewer_steps(solver, mode):
    model, z0 = Model(gain=1.0), torch.zeros(4, 8).double()
    loose, tight = (
        get_deq(f_solver=solver, f_tol=tol, f_stop_mode=mode)(model.one, z0)[1]["nstep"].max()
        for tol in (1e-1, 1e-8)
    )
    assert loose < tight


@pytest.mark.parametrize("given", [{}, {"tau": 0.6}], ids=str)
@pytest.mark.parametrize(
    ("gain", "options"), [(4.0, {"f_max_iter": 9}), (1.0, {}), (1.0, {"f_stop_mode": "rel"})], ids=str
)
def test_info(gain, options, given):
    model, z0 = Model(gain), torch.zeros(4, 8).double()
    ours, theirs = (make(**options).eval()(model.one, z0, given)[1] for make in (get_deq, torchdeq.get_deq))
    assert ours.keys() == {"abs_lowest", "rel_lowest", "nstep", "sradius"}
    assert_near(list(ours.values()), [theirs[key] for key in ours], 1e-6)


@pytest.mark.parametrize(
    ("solver", "given"),
    [("simple_fixed_point_iter", {}), ("fixed_point_iter", {"return_final": True})],
    ids=str,
)
def test_info_is_damped_under_each_plain_solver(solver, given):
    model, z0 = Model(gain=1.0), torch.zeros(4, 8).double()
    ours, theirs = (
        make(f_solver=solver, f_max_iter=6).eval()(model.one, z0, {"tau": 0.6, **given})[1]
        for make in (get_deq, torchdeq.get_deq)
    )
    assert_near(list(ours.values()), [theirs[key] for key in ours], 1e-6)


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        ({"f_solver": "anderson", "n_states": 2}, {}, "early states"),
        ({"f_solver": "broyden", "indexing": [5]}, {}, "early states"),
        ({"b_solver": "mine"}, {}, "built-in solvers"),
        ({"core": "mine"}, {}, "cores"),
        ({"f_stop_mode": "max"}, {}, "stop mode"),
        ({"n_states": 3, "grad": [1, 2]}, {}, "for each state"),
        ({"indexing": [50]}, {}, "must rise"),
        ({}, {"sradius_mode": True}, "sradius_mode"),
        ({}, {"backward_writer": print}, "backward_writer"),
        ({}, {"z0": torch.zeros(8)}, "batch"),
    ],
)
def test_it_refuses_what_it_cannot_match(options, keywords, message):
    with pytest.raises(ValueError, match=message):
        get_deq(**options)(torch.cos, **{"z0": torch.zeros(4, 8)} | keywords)
