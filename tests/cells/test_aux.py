"""A cell's further outputs, against a long unrolled iteration."""

import copy
import pickle
from functools import partial

import pytest
import torch
from reference import assert_near, randn
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_nemo as nemo

TIGHT = nemo.Anderson(tol=1e-12)


class Cell(nn.Module):
    def __init__(self, middle=None):
        super().__init__()
        self.inner, self.head = nn.Linear(3, 3).double(), nn.Linear(3, 2).double()
        self.middle = (middle or nn.Identity()).double()

    def forward(self, z, u):
        hidden = self.middle(self.inner(z) / 4 + u)
        return hidden.tanh() / 2, {"scores": self.head(hidden), "more": [hidden, "text", None]}


def unrolled(cell, u):
    z = torch.zeros_like(u)
    for _ in range(40):
        z = cell(z, u)[0]
    return cell(z, u)


def solved(cell, u):
    return nemo.DeepEquilibrium(cell, TIGHT, has_aux=True)(u, torch.zeros_like(u))


def as_closure(cell, u):
    solution = nemo.fixed_point(cell, torch.zeros_like(u), TIGHT, has_aux=True, u=u)
    return solution.x, solution.aux


def loss(run, cell, u):
    return run(cell, u)[1]["scores"].sin().sum()


@pytest.mark.parametrize("run", [solved, as_closure, partial(checkpoint, solved, use_reentrant=False)])
def test_aux_has_the_first_and_second_derivatives_of_the_unrolled_cell(run):
    cell, u = Cell(), randn(4, 3).requires_grad_()
    inputs = [u, *cell.parameters()]

    def results(run):
        z, aux = run(cell, u)
        assert aux["more"][1:] == ["text", None]
        first = torch.autograd.grad(aux["scores"].sin().sum() + z.sum(), inputs, create_graph=True)
        return [z, aux["scores"], *first, *torch.autograd.grad(first[0].square().sum(), inputs)]

    assert_near(results(run), results(unrolled), 1e-8)


def test_aux_is_differentiable_where_the_state_is_not():
    scale = torch.tensor(3.0, requires_grad=True)
    nemo.fixed_point(lambda z: (z / 2 + 1, scale * z.sum()), torch.zeros(2), has_aux=True).aux.backward()
    assert scale.grad.item() == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_aux_without_gradients(mode):
    cell, u = Cell(), randn(4, 3)
    with mode():
        scores = solved(cell, u)[1]["scores"]
    assert not scores.requires_grad
    assert_near(scores, unrolled(cell, u)[1]["scores"], 1e-9)


@pytest.mark.parametrize(
    "transform",
    [torch.func.grad, torch.func.hessian, torch.func.jacfwd, lambda f: torch.vmap(torch.func.grad(f))],
)
def test_aux_under_torch_func(transform):
    cell, u = Cell(), randn(2, 3)
    actual, expected = (transform(partial(loss, run, cell))(u) for run in (solved, unrolled))
    assert_near(actual, expected, 1e-8)


def test_aux_under_compile_and_autocast():
    cell, u = Cell().float(), torch.randn(4, 3)
    deq, expected = nemo.DeepEquilibrium(cell, has_aux=True), unrolled(cell, u)[1]["scores"]
    assert_near(torch.compile(deq, backend="eager")(u, torch.zeros_like(u))[1]["scores"], expected, 1e-3)
    with torch.autocast("cpu"):
        assert_near(deq(u, torch.zeros_like(u))[1]["scores"], expected, 1e-3)


def test_aux_sees_the_masks_of_the_solve_and_leaves_no_trace():
    cell, u = Cell(nn.Sequential(nn.BatchNorm1d(3), nn.Dropout())), 3 * randn(16, 3)
    twin = copy.deepcopy(cell)
    torch.manual_seed(1)
    deq = nemo.DeepEquilibrium(cell, TIGHT, has_aux=True)
    solution = deq.solve(u, torch.zeros_like(u), iterates=(1, 2))
    (solution.aux["scores"].sum() + solution.jacobian_penalty() + solution.iterates[0].sum()).backward()
    assert_near(solution.aux["more"][0].tanh() / 2, solution.x, 1e-10)

    torch.manual_seed(1)
    deq.cell = cell = copy.deepcopy(twin)
    z, _ = deq(u, torch.zeros_like(u))
    generator = torch.get_rng_state()
    torch.manual_seed(1)
    twin(z, u)
    assert torch.equal(generator, torch.get_rng_state())
    assert_near(list(cell.buffers()), list(twin.buffers()), 1e-10)


@pytest.mark.parametrize("mapped", [False, True])
def test_aux_sees_the_masks_of_the_solve_under_torch_func(mapped):
    cell = Cell(nn.Dropout())

    def gap(u):
        z, aux = solved(cell, u)
        return (aux["more"][0].tanh() / 2 - z).abs().max()

    run = torch.vmap(gap, randomness="same") if mapped else lambda u: torch.func.vjp(gap, u)[0]
    assert run(randn(2, 8, 3)).max() < 1e-10


def test_hooks_see_the_pair_in_a_solve_too():
    deq, u = nemo.DeepEquilibrium(Cell(), has_aux=True), randn(4, 3)
    deq.register_forward_pre_hook(lambda module, inputs: None)
    deq.register_forward_hook(lambda module, inputs, output: (output[0], output[1]["scores"]))
    solution = deq.solve(u, torch.zeros_like(u))
    assert (solution.x.shape, solution.aux.shape) == ((4, 3), (4, 2))


def test_a_state_may_itself_be_a_pair():
    z0 = torch.zeros(2), torch.zeros(3)
    solution = nemo.fixed_point(lambda z: ((z[0] / 2 + 1, z[1] / 2), 7), z0, has_aux=True)
    assert solution.aux == 7 and solution.x[0].tolist() == pytest.approx([2, 2], rel=1e-3)
    with pytest.raises(ValueError, match="the whole state is the first of the pair"):
        nemo.fixed_point(lambda z: z, z0, has_aux=True)


class Claiming(nn.Module):
    def forward(self, z, has_aux="unset"):
        return z / 2 + {"unset": 0, None: 1, False: 2, True: 3}[has_aux]


@pytest.mark.parametrize(
    "f",
    [Claiming(), partial(Claiming()), Claiming().forward, lambda z, **keywords: Claiming()(z, **keywords)],
)
def test_a_function_that_takes_has_aux_gets_it(f):
    for count, given in enumerate([{}, {"has_aux": None}, {"has_aux": False}, {"has_aux": True}]):
        solution = nemo.fixed_point(f, torch.zeros(1), **given)
        assert solution.aux is None and solution.x.item() == pytest.approx(2 * count, rel=1e-3)


@torch.no_grad()
def test_a_wrapped_module_is_judged_by_its_forward():
    cell, u = Cell(), randn(4, 3)
    for f in (partial(cell, u=u), partial(torch.compile(cell, backend="eager"), u=u)):
        assert nemo.fixed_point(f, torch.zeros_like(u), has_aux=True).aux["scores"].shape == (4, 2)


@pytest.mark.parametrize(
    ("f", "has_aux", "error", "message"),
    [
        (lambda z: z / 2, True, TypeError, r"must return a pair, \(state, aux\); got a Tensor"),
        (lambda z: (z / 2, 1, 2), True, TypeError, "got a tuple of length 3"),
        (lambda z: (z / 2, 1), 1, TypeError, "has_aux must be True or False; got 1"),
        (lambda z: (z / 2, z), False, ValueError, "pass has_aux=True"),
        (lambda z, **keywords: (z / 2, z), True, ValueError, r"use DeepEquilibrium\(cell, has_aux=True\)"),
    ],
)
def test_a_wrong_result_is_explained(f, has_aux, error, message):
    with pytest.raises(error, match=message):
        nemo.fixed_point(f, torch.zeros(2), has_aux=has_aux)


def test_a_pickle_keeps_has_aux():
    deq, u = pickle.loads(pickle.dumps(nemo.DeepEquilibrium(Cell(), has_aux=True))), randn(4, 3)
    assert deq(u, torch.zeros_like(u))[1]["scores"].shape == (4, 2)
