"""An unsound certificate is the worst bug, so these tests try hard to leave the bounds."""

import contextlib
import copy
import itertools

import pytest
import torch
from reference import ACTIVATIONS, assert_near, layer_output, randn, unroll
from torch import nn

import torch_nemo as nemo
from torch_nemo import certify
from torch_nemo.activations import resolve
from torch_nemo.certify.modules import stages
from torch_nemo.certify.propagation import Enclosure
from torch_nemo.certify.relaxation import relax
from torch_nemo.certify.stages import Box
from torch_nemo.nn import EquilibriumLayer, Normalize

both_methods = pytest.mark.parametrize("method", ["interval", "linear"])
SETTINGS = [
    {"gamma": 0.9},
    {"gamma": -2.0, "eta": "learn"},
    {"gamma": 0.6, "eta": "learn", "constraint": "diagonal"},
]


class Wavy(nemo.Activation):
    def __call__(self, v):
        return (v + (3 * v).sin() / 3) / 2


def starved(steps):
    return nemo.ForwardStep("uniform", max_iter=steps, on_failure="ignore")


def wild(*modules, scale=1.5):
    model = nn.Sequential(*modules).double().eval()
    for name, parameter in model.named_parameters():
        parameter.data.normal_(std=0.5 if "eta" in name else scale)
    for module in model:
        if isinstance(module, EquilibriumLayer):
            module.solver = nemo.Auto(tol=1e-13, on_failure="raise")
    return model


def dense_model(activation="relu", **options):
    first = nemo.Equilibrium(3, 5, activation=activation, **options)
    second = nemo.Equilibrium(4, 4, activation=activation, **options)
    return wild(first, nn.Linear(5, 4), resolve(activation).module(), second, nn.Linear(4, 3))


def extremes(model, lower, upper):
    """The least and the greatest outputs over corners, samples, and an ascent on each output."""
    shares = torch.rand(64, 1, *lower.shape[1:], dtype=lower.dtype)
    corners = list(itertools.islice(itertools.product([0, 1], repeat=lower[0].numel()), 16))
    shares = torch.cat([shares, shares.round(), torch.tensor(corners).view(-1, *shares.shape[1:])])
    with torch.no_grad():
        seen = [model((lower + shares * (upper - lower)).flatten(0, 1)).unflatten(0, (-1, len(lower)))]
    outputs = seen[0][0, 0].numel()
    aims = torch.cat([torch.eye(outputs), -torch.eye(outputs)])[:, None]
    share = torch.full((2 * outputs, *lower.shape), 0.5, dtype=lower.dtype, requires_grad=True)
    for step in (0.5, 0.5, 0.3, 0.2, 0.1, 0.0):
        output = model((lower + share * (upper - lower)).flatten(0, 1)).unflatten(0, (-1, len(lower)))
        (slope,) = torch.autograd.grad((aims * output.flatten(2)).sum(), share)
        share.data.add_(step * slope.sign()).clamp_(0, 1)
        seen.append(output.detach())
    return torch.cat(seen).aminmax(dim=0)


def check_sound(model, centre):
    radius = torch.rand_like(centre) * torch.logspace(-2.5, 0, len(centre)).view(
        -1, *[1] * (centre.dim() - 1)
    )
    lower, upper = centre - radius, centre + radius
    least, most = extremes(model, lower, upper)
    slack = 1e-10 * (1 + most.abs().max())
    with torch.no_grad():
        for solver in ("auto", starved(1), starved(8)):
            box = certify.output_bounds(model, lower, upper, "interval", solver=solver)
            low, high = certify.output_bounds(model, lower, upper, "linear", solver=solver)
            assert (box[0] <= low + slack).all() and (low <= least + slack).all()
            assert (most <= high + slack).all() and (high <= box[1] + slack).all()
            bound = certify.lipschitz_bound(model, centre.shape[1:], solver=solver)
            assert ((most - least).flatten(1).amax(1) <= bound * 2 * radius.flatten(1).amax(1) + slack).all()
        for method in ("interval", "linear"):
            assert_near(certify.output_bounds(model, centre, centre, method), [model(centre)] * 2, 1e-6)


@pytest.mark.parametrize("options", SETTINGS)
@pytest.mark.parametrize("activation", [*ACTIVATIONS, nn.ELU(0.5), nn.Softplus(3), Wavy()], ids=str)
def test_nothing_leaves_the_bounds_of_a_dense_model(activation, options):
    check_sound(dense_model(activation, **options), randn(6, 3))


@pytest.mark.parametrize("options", SETTINGS)
@pytest.mark.parametrize("activation", ["relu", "tanh"])
@pytest.mark.parametrize(
    ("padding_mode", "size"), [("zeros", (4, 3)), ("circular", (4, 5)), ("circular", (1, 3))]
)
def test_nothing_leaves_the_bounds_of_a_convolution(padding_mode, size, activation, options):
    layer = nemo.EquilibriumConv2d(
        1, 2, stride=2, padding_mode=padding_mode, activation=activation, **options
    )
    check_sound(wild(layer), randn(4, 1, *size))


@pytest.mark.parametrize(
    "middle",
    [
        nn.MaxPool2d(2),
        nn.AvgPool2d(3, 2, 1),
        nn.AdaptiveAvgPool2d(2),
        nn.Conv2d(2, 2, 3, 2, 1, padding_mode="reflect", groups=2, bias=False),
        *(
            nn.Sequential(activation, nn.AvgPool2d(2))
            for activation in (nn.ReLU(True), nn.SELU(), nn.Softsign(), nn.LeakyReLU(3.0), nn.Hardsigmoid())
        ),
    ],
    ids=lambda module: "".join(repr(module).split())[:30],
)
def test_nothing_leaves_the_bounds_of_the_usual_modules(middle):
    norm = nn.BatchNorm2d(2)
    norm.running_mean.normal_(), norm.running_var.uniform_(0.5, 2)
    front = Normalize([0.3], [0.2]), nemo.EquilibriumConv2d(1, 2, gamma=0.5), norm, copy.deepcopy(middle)
    check_sound(wild(*front, nn.Dropout(), nn.Flatten(), nemo.Equilibrium(8, 3)), randn(4, 1, 4, 4))


@pytest.mark.parametrize("activation", [*ACTIVATIONS, nn.ELU(0.5), nn.Softplus(3), Wavy()], ids=str)
@pytest.mark.parametrize("alpha", [0.05, 1.0, 8.0])
def test_the_offsets_of_a_relaxation_cover_the_whole_interval(activation, alpha):
    phi, (low, high) = resolve(activation), (3 * randn(2, 100)).sort(0).values
    z = low + torch.linspace(0, 1, 200).double()[:, None] * (high - low)
    for line in relax(phi, alpha, lambda z: phi.prox(z, alpha), low, high):
        least, most = (phi.prox(z, alpha) - line.slope * z).aminmax(dim=0)
        assert (line.low <= least + 1e-12).all() and (most <= line.high + 1e-12).all()
        assert isinstance(phi, Wavy) or (line.high - line.low - (most - least)).max() < 0.05


def test_linear_bounds_are_exact_on_a_linear_model_where_intervals_are_not():
    model, centre = dense_model("identity", gamma=0.8), randn(1, 3)
    radius = torch.autograd.functional.jacobian(model, centre[0]).abs().sum(1) / 10
    low, high = certify.output_bounds(model, centre - 0.1, centre + 0.1, "linear")
    assert_near([low, high], [model(centre) - radius, model(centre) + radius], 1e-7)
    assert (certify.output_bounds(model, centre - 0.1, centre + 0.1)[1] > high + radius).all()


@both_methods
def test_a_float32_layer_is_bounded_around_its_exact_equilibrium(method):
    layer, u = nemo.Equilibrium(3, 6, solver=starved(2)), torch.randn(5, 3)
    low, high = certify.output_bounds(layer, u, u, method)
    assert low.dtype == torch.float32 and (high - low).max() < 1e-6
    assert (low <= layer_output(layer, u)).all() and (layer_output(layer, u) <= high).all()
    assert_near(certify.output_bounds(layer, u[0], u[0], method), [low[0], high[0]], 1e-6)
    assert certify.output_bounds(layer, u[:0], u[:0], method)[0].shape == (0, 6)


@pytest.mark.parametrize("options", SETTINGS)
def test_the_lipschitz_bounds_match_their_formulas(options):
    dense, conv = wild(nemo.Equilibrium(3, 5, **options), nemo.EquilibriumConv2d(2, 3, **options))
    matrices = [unroll(kernel, (3, 3), "zeros") for kernel in (conv.A, conv.B)]
    for layer, shape, A, B in ((dense, (3,), dense.A, dense.B), (conv, (2, 3, 3), *matrices)):
        comparison = (1 - A.diagonal()).diag() - (A - A.diagonal().diag()).abs()
        per_unit, published = (certify.lipschitz_bound(layer, shape, m) for m in ("per_unit", "published"))
        assert_near(per_unit, torch.linalg.solve(comparison, B.abs().sum(1)).max(), 1e-7)
        ratio = layer.eta.max() / layer.eta.min()
        assert_near(published, ratio * B.abs().sum(1).max() / (1 - layer.gamma), 1e-9)
        assert per_unit <= published


@pytest.mark.parametrize("bound", ["lipschitz", "interval", "linear"])
@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_gradients_of_bounds_match_finite_differences(bound, activation, monkeypatch):
    monkeypatch.setattr("torch_nemo.certify.bounds._CHUNK_VALUES", 20)
    layer = nemo.EquilibriumConv2d(1, 2, gamma=0.5, eta="learn", activation=activation)
    model, u = wild(layer, nn.Flatten(), nemo.Equilibrium(8, 2, 0.5), scale=0.5), randn(2, 1, 2, 2)

    def total(*parameters):
        if bound == "lipschitz":
            return certify.lipschitz_bound(model, (1, 2, 2), solver=nemo.Auto(tol=1e-14))
        return torch.cat(certify.output_bounds(model, u - 0.05, u + 0.05, bound, solver=nemo.Auto(tol=1e-14)))

    assert torch.autograd.gradcheck(total, tuple(model.parameters()), fast_mode=True)


def test_certified_is_exact_for_a_linear_classifier(monkeypatch):
    monkeypatch.setattr("torch_nemo.certify.bounds._CHUNK_VALUES", 300)
    (model,), inputs = wild(nn.Linear(4, 3)), torch.rand(200, 4).double()
    model.bias.data -= model(inputs).mean(0).detach()
    labels, corners = model(inputs).argmax(1), torch.tensor(list(itertools.product([-0.1, 0.1], repeat=4)))
    for clip in ((0, 1), None):
        points = inputs[:, None] + corners
        robust = (model(points.clamp(*clip) if clip else points).argmax(2) == labels[:, None]).all(1)
        assert torch.equal(certify.certified(model, inputs, labels, 0.1, clip), robust)
        assert 0 < robust.sum() < 200


def test_no_certified_sample_is_flipped_and_linear_bounds_certify_more():
    model, inputs = dense_model(gamma=0.5), torch.rand(300, 3).double()
    model[-1].bias.data -= model(inputs).mean(0).detach()
    labels = model(inputs).argmax(1)
    with torch.inference_mode():
        by_interval, proved = (
            certify.certified(model, inputs.clone(), labels, 0.02, method=m) for m in ("interval", "linear")
        )
    points = (inputs + 0.02 * randn(50, 300, 3).sign()).clamp(0, 1)
    flipped = (model(points).argmax(2) != labels).any(0)
    assert flipped.any() and not (flipped & proved).any()
    assert (by_interval <= proved).all() and by_interval.sum() < proved.sum()
    assert not certify.certified(model, inputs, (labels + 1) % 3, 0.0).any()


@pytest.mark.parametrize("package", ["torchvision.transforms", "torchvision.transforms.v2"])
@pytest.mark.parametrize("inplace", [False, True])
@pytest.mark.parametrize("container", [list, torch.tensor])
def test_torchvisions_normalisation(package, inplace, container):
    normalize = pytest.importorskip(package).Normalize(container([0.1, 0.5]), container([0.25, 2.0]), inplace)
    model, u = nn.Sequential(normalize), randn(3, 2, 2, 2)
    assert_near(certify.output_bounds(model, u, u + 1), [model(u.clone()), model(u + 1)], 1e-14)
    with pytest.raises(ValueError, match="batch, channels, height, width"):
        certify.output_bounds(model, u[None], u[None])


@pytest.mark.parametrize(
    ("dtype", "weight", "u"),
    [(torch.float16, 300, 300), (torch.float16, 0.01, 1e-4), (torch.float32, 1e-30, 1e-30)],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_bounds_survive_overflow_and_underflow(dtype, weight, u, sign):
    model, u = nn.Linear(1, 1, bias=False, dtype=dtype), torch.tensor([[sign * u]], dtype=dtype)
    nn.init.constant_(model.weight, weight)
    low, high = certify.output_bounds(model, u, u)
    assert low.double() <= model.weight.double() * u.double() <= high.double()


@both_methods
def test_a_solve_that_diverges_gives_infinite_bounds(method):
    model, u = dense_model(), randn(2, 3)
    solver = nemo.ForwardStep(step=50.0, max_iter=400, on_failure="ignore")
    with pytest.warns(nemo.ConvergenceWarning, match="proved range"):
        low, high = certify.output_bounds(model, u, u + 1, method, solver=solver)
        assert low.isneginf().all() and high.isposinf().all()
        assert certify.lipschitz_bound(model, (3,), solver=solver).isposinf()


def test_modules_that_were_edited_are_read_as_they_compute():
    frozen, norm, cap = nn.Linear(3, 3), nn.BatchNorm1d(3), nn.ReLU6()
    del frozen.weight
    frozen.register_buffer("weight", torch.randn(3, 3))
    norm.affine, cap.max_val = False, 0.5
    check_sound(wild(frozen, norm, cap, nn.Linear(3, 3)), randn(20, 3))


@both_methods
def test_a_tie_is_not_certified(method):
    model, inputs = wild(nn.Linear(3, 14), nn.ReLU(), nn.Linear(14, 2)), torch.rand(200, 3).double()
    for parameter in model[0].parameters():
        parameter.data[7:] = parameter.data[:7].flip(0)
    model[2].weight.data[1], model[2].bias.data[:] = model[2].weight.data[0].flip(0), 0
    assert not certify.certified(model, inputs, torch.zeros(200).long(), 0.0, method=method).any()


@pytest.mark.parametrize(
    ("dims", "options"),
    [(1, {"padding": 1, "padding_mode": "circular"}), (1, {"padding": "same"}), (3, {"padding": 1})],
)
@pytest.mark.parametrize("pool", ["AvgPool", "MaxPool", "AdaptiveAvgPool", "AdaptiveMaxPool"])
def test_nothing_leaves_the_bounds_in_one_or_three_dimensions(dims, options, pool):
    conv, norm, dropout, pool = (getattr(nn, f"{n}{dims}d") for n in ("Conv", "BatchNorm", "Dropout", pool))
    front = conv(1, 2, 3, **options), norm(2), nn.Tanh(), dropout(), pool(2), nn.Flatten()
    model, centre = wild(*front, nn.Linear(2 * 2**dims, 2)), randn(3, 1, *[4] * dims)
    check_sound(model, centre)
    with pytest.raises(ValueError, match=r"need \(batch, channels, "):
        certify.output_bounds(model, centre[0], centre[0])


def test_a_negative_divisor_turns_the_box_over():
    model, u = nn.AvgPool2d(2, divisor_override=-3), randn(2, 1, 2, 2)
    assert_near(certify.output_bounds(model, u, u + 1), [model(u + 1), model(u)], 1e-14)


def test_a_backward_hook_cannot_certify_a_wrong_label():
    model = nn.Sequential(nn.Flatten(), nn.Linear(2, 2, bias=False))
    model[1].weight.data = torch.tensor([[1.0, -1.0], [0.0, 0.0]])
    model[0].register_full_backward_hook(lambda module, into, out: (into[0].clamp_min(0),))
    assert not certify.certified(model, torch.tensor([[0.2, 0.8]]), torch.tensor([0]), 0.01).any()


@pytest.mark.parametrize("scope", ["module", "global"])
@pytest.mark.parametrize("kind", ["full_backward_hook", "full_backward_pre_hook"])
def test_no_hook_runs_or_changes_a_bound(scope, kind):
    front = (
        nn.Conv2d(1, 2, 1),
        nn.BatchNorm2d(2),
        nn.MaxPool2d(1),
        nn.Tanh(),
        nn.AvgPool2d(2),
        Wavy().module(),
    )
    model, u = wild(*front, nn.Flatten(), nemo.Equilibrium(2, 3), nn.Unflatten(1, (3, 1))), randn(2, 1, 2, 2)
    expected, calls = certify.output_bounds(model, u, u + 0.1, "linear"), []
    registers = [getattr(module, f"register_{kind}") for module in model.modules()]
    if scope == "global":
        registers = [getattr(nn.modules.module, f"register_module_{kind}")]
    with contextlib.ExitStack() as stack:
        stack.callback(setattr, nn.modules.module, "_global_is_full_backward_hook", None)
        for register in registers:
            stack.enter_context(register(lambda *args: calls.append(args)))
        torch.cat(certify.output_bounds(model, u, u + 0.1, "linear")).sum().backward()
        for parameter in model.parameters():
            parameter.register_hook(calls.append)
        with torch.autograd.graph.saved_tensors_hooks(torch.zeros_like, lambda saved: saved):
            assert_near(certify.output_bounds(model, u, u + 0.1, "linear"), expected, 1e-14)
    assert not calls


@pytest.mark.parametrize("method", ["forward", "_conv_forward"])
def test_a_replaced_method_is_refused(method):
    module = nn.Conv1d(1, 1, 1)
    setattr(module, method, lambda x, *weights: -x)
    with pytest.raises(ValueError, match=f"method {method} was replaced"):
        certify.lipschitz_bound(module, (1, 3))


def test_stages_take_every_tensor_through_the_conversion():
    front = Normalize([0.3], [0.2]), nn.Conv2d(1, 2, 1), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(2, 2)
    model, u = wild(*front, nemo.Equilibrium(2, 3, eta="learn")), randn(2, 1, 1, 1)
    chain = stages(model, torch.clone, nemo.Auto())

    def bounds():
        return Enclosure(chain, Box(u, u + 0.1)).margins(torch.tensor([0, 1]), "linear")

    expected = bounds()
    for tensor in (*model.parameters(), *model.buffers()):
        tensor.data.fill_(7)
    assert torch.equal(bounds(), expected)


def test_a_global_hook_is_refused():
    hook = nn.modules.module.register_module_forward_hook(lambda module, args, output: -output)
    with hook, pytest.raises(ValueError, match="forward hook"):
        certify.lipschitz_bound(nn.Linear(3, 3), (3,))


class Shifted(nn.Linear):
    pass


def hooked():
    module = nn.Linear(3, 3)
    module.register_forward_hook(lambda module, args, output: -output)
    return module


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (nn.GELU(), r"model\[1\]\[0\] \(GELU\)"),
        (nn.LeakyReLU(-1.0), "LeakyReLU"),
        (nn.LayerNorm(3), "LayerNorm"),
        (Shifted(3, 3), "Shifted"),
        (nemo.DeepEquilibrium(torch.add), "DeepEquilibrium"),
        (nn.BatchNorm1d(3, track_running_stats=False).eval(), "BatchNorm1d"),
        (nn.Dropout(), r"\(Dropout\) in training mode"),
        (hooked(), "forward hook"),
        (nn.Flatten(0), "keeps the batch"),
    ],
)
def test_any_other_module_is_refused_by_name(module, message):
    with pytest.raises((TypeError, ValueError), match=message):
        certify.output_bounds(
            nn.Sequential(nn.Linear(3, 3), nn.Sequential(module)), randn(2, 3) - 9, randn(2, 3)
        )


def test_bad_arguments_are_named():
    model, u, labels = nn.Linear(3, 2), torch.rand(4, 3), torch.zeros(4, dtype=torch.long)
    for call, message in [
        (lambda: certify.output_bounds(model, u + 1, u), "lower ≤ upper"),
        (lambda: certify.output_bounds(model, u, u, "crown"), "method must be one of 'interval', 'linear'"),
        (lambda: certify.output_bounds(model, u.T, u.T), r"fails on a batch of shape \(3, 4\)"),
        (lambda: certify.certified(model, u, labels, -0.1), "epsilon must be"),
        (lambda: certify.certified(model, u + 1, labels, 0.1), "inputs must lie within clip"),
        (lambda: certify.certified(model, u, labels + 2, 0.1), "from 0 to 1"),
        (lambda: certify.output_bounds(nemo.EquilibriumConv2d(1, 1), u[None], u[None]), "a batch dimension"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
