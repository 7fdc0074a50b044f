import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from torch_nemo import certify
from torch_nemo.certify.propagation import ball
from torch_nemo.training import SampleModel, load_model
from torch_nemo.training.networks.building import count_parameters
from torch_nemo.training.robustness.batch_norm import run_and_fold
from torch_nemo.training.robustness.losses import attack, shrunk, worst_case_loss
from torch_nemo.training.saved_run import SavedRun
from torch_nemo.training.splits import as_float

SOLVED = {"gamma": 0.5, "tol": 1e-12, "batch_norm": True}
NORMALISED = {
    "recurrent": [
        {"type": "conv", "width": 3, "stride": 2, **SOLVED},
        {"type": "dense", "width": 5, **SOLVED},
    ],
    "feedforward": [
        {"type": "conv", "width": 3, "recurrent": False, "batch_norm": True},
        {"type": "dense", "width": 5, "recurrent": False, "batch_norm": True},
    ],
    "entries": [{"type": "batch_norm"}, {"type": "dense", "width": 5, "tol": 1e-12}, {"type": "batch_norm"}],
}
normalised = pytest.mark.parametrize("layers", NORMALISED.values(), ids=NORMALISED)


def classifier(layers, **options):
    torch.manual_seed(0)
    model = SampleModel((1, 4, 4), 3, [0.5], [0.3], layers, label_smoothing=0.0, **options).double()
    model.loss = partial(model._recipe.loss, model.network, model.objective, progress=(9, 9))
    return model


def batch():
    generator = torch.Generator().manual_seed(1)
    return torch.rand(9, 1, 4, 4, dtype=torch.float64, generator=generator), torch.arange(9) % 3


@normalised
def test_folding_keeps_the_batch_statistics(layers):
    network, (inputs, _) = classifier(layers).network, batch()
    twin = copy.deepcopy(network)
    logits, folded = run_and_fold(network, inputs)
    expected = twin(inputs)
    torch.testing.assert_close(logits, expected)
    torch.testing.assert_close(folded(inputs[:1]), expected[:1])
    torch.testing.assert_close(network.state_dict(), twin.state_dict())


@normalised
@pytest.mark.parametrize("options", [{}, {"lipschitz_weight": 0.1}])
def test_the_loss_with_batch_norm_matches_finite_differences(layers, options):
    model = classifier(layers, epsilon=0.02, **options)
    model.loss(*batch())[0].backward()
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    directions = [torch.randn_like(parameter) for parameter in trained]

    def loss_after(step):
        for parameter, direction in zip(trained, directions, strict=True):
            parameter.data += step * direction
        return model.loss(*batch())[0].item()

    slope = sum((p.grad * direction).sum() for p, direction in zip(trained, directions, strict=True))
    assert (loss_after(1e-6) - loss_after(-2e-6)) / 2e-6 == pytest.approx(slope.item(), rel=1e-4)


def test_batch_norm_normalises_the_input_term():
    network, (inputs, _) = classifier(NORMALISED["recurrent"], init="interval").network, batch()
    c, layer = network[:3](inputs), network[3]
    x = layer(c)
    torch.testing.assert_close(x, (torch.nn.functional.conv2d(x, layer.A, padding=1) + c).relu())
    assert count_parameters(layer) == layer.raw_A.numel()


@pytest.mark.parametrize("recurrent", [True, False])
def test_interval_initialisation_gives_rows_that_sum_to_two(recurrent):
    layers = [{"type": kind, "width": 64, "recurrent": recurrent} for kind in ("conv", "conv", "dense")]
    hidden = classifier(layers, init="interval").network[:-1]
    weights = [value for name, value in hidden.named_parameters() if name.endswith(("B", "weight"))]
    sums = [weight.abs().flatten(1).sum(1).mean().item() for weight in weights]
    assert sums == pytest.approx([2, 2, 2], rel=0.1)


@pytest.mark.parametrize("steps", [1, 4])
def test_the_attack_finds_the_worst_corner_of_a_linear_model(steps):
    torch.manual_seed(0)
    model, box = torch.nn.Linear(6, 2), ball(torch.rand(5, 6), 0.2, (0, 1))
    point = attack(model, box, torch.zeros(5, dtype=torch.long), steps)
    torch.testing.assert_close(point, box.upper.where(model.weight[1] > model.weight[0], box.lower))
    assert model.weight.grad is None
    small = shrunk(box, point, 0.25)
    torch.testing.assert_close(small.upper - small.lower, (box.upper - box.lower) / 4)
    assert ((box.lower <= small.lower) & (small.lower <= point)).all()
    assert ((point <= small.upper) & (small.upper <= box.upper)).all()


def test_the_mixed_losses_lie_between_the_clean_loss_and_the_bound():
    layers, (inputs, labels) = [{"type": "dense", "width": 8}], batch()

    def loss(**options):
        return classifier(layers, epsilon=0.1, **options).loss(inputs, labels)[0].item()

    network = classifier(layers).network
    clean = cross_entropy(network(inputs), labels).item()
    bound = worst_case_loss(network, ball(inputs, 0.1, (0, 1)), labels, "interval").item()
    assert loss() == pytest.approx(bound)
    assert loss(clean_weight=0.75) == pytest.approx(0.75 * clean + 0.25 * bound)
    assert loss(clean_weight=0.75) < loss(clean_weight=0.75, attack_steps=3) < bound
    assert clean < loss(attack_steps=3, box_share=0.1) < loss(attack_steps=3, box_share=0.5) < bound


def test_a_run_with_every_option_is_certified_as_it_reports(run):
    result = run(
        "fit",
        "--trainer.max_epochs=2",
        "--model.layers=[{type: dense, width: 32, batch_norm: true}]",
        "--model.epsilon=0.05",
        "--model.init=interval",
        "--model.attack_steps=1",
        "--model.clean_weight=0.3",
        "--model.box_share=0.8",
    )
    inputs, labels = SavedRun(result.checkpoint).data().splits["test"]
    proved = certify.certified(load_model(result.checkpoint), as_float(inputs), labels, 0.05)
    assert (
        0.5 < proved.double().mean().item() == pytest.approx(result.summary["certified_accuracy"], abs=1e-5)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": "ibp"}, "model.init"),
        ({"attack_steps": -1, "epsilon": 0.1}, "model.attack_steps must"),
        ({"attack_steps": 1}, "set model.epsilon"),
        ({"box_share": 0.0}, "model.box_share must"),
        ({"box_share": 0.5, "epsilon": 0.1}, "set model.attack_steps"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        classifier([], **options)


def test_batch_norms_in_a_row_are_all_folded():
    network = nn.Sequential(nn.BatchNorm1d(3), nn.BatchNorm1d(3), nn.Linear(3, 2), nn.BatchNorm1d(2))
    inputs = 3 * torch.randn(16, 3) + 1
    logits, folded = run_and_fold(network, inputs)
    assert [type(module) for module in folded] == [nn.Linear, nn.Linear]
    torch.testing.assert_close(folded(inputs), logits)
