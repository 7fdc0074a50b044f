import pytest
import torch
from torch import nn

from torch_nemo import certify
from torch_nemo.training import SampleModel
from torch_nemo.training.optimisation import one_cycle


def network(*layers):
    return SampleModel([3, 13, 9], 4, [0.5] * 3, [0.2] * 3, list(layers)).network


def test_stack_is_flat_and_its_shapes_follow():
    model = network(
        {"type": "conv", "width": 5, "stride": 2, "padding_mode": "circular", "recurrent": False},
        {"type": "batch_norm"},
        {"type": "max_pool"},
        {"type": "avg_pool"},
        {"type": "dense", "width": 6},
        {"type": "batch_norm"},
        {"type": "dropout", "p": 0.1},
    )
    assert " ".join(type(module).__name__ for module in model) == (
        "Normalize Conv2d ReLU BatchNorm2d MaxPool2d AvgPool2d Flatten Equilibrium BatchNorm1d Dropout Linear"
    )
    assert model(torch.rand(2, 3, 13, 9)).shape == (2, 4)


def test_a_clamp_holds_the_normalised_input_and_absorbs_changes_outside_its_range():
    model = network({"type": "clamp", "low": -1, "high": 0.5})[:2]
    inputs = torch.rand(2, 3, 13, 9)
    torch.testing.assert_close(model(inputs), (inputs.clamp(0.3, 0.6) - 0.5) / 0.2)
    lower, upper = certify.output_bounds(model, inputs - 0.1, inputs + 0.1)
    torch.testing.assert_close(lower, model(inputs - 0.1))
    torch.testing.assert_close(upper, model(inputs + 0.1))


def test_layer_without_recurrence_lacks_only_a():
    full, plain = (
        network({"type": "dense", "width": 6, "activation": "tanh", "recurrent": recurrent})
        for recurrent in (True, False)
    )
    assert isinstance(plain[3], nn.Tanh)
    assert sum(p.numel() for p in full.parameters()) - sum(p.numel() for p in plain.parameters()) == 6 * 6


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ([{"type": "lstm"}], "dense, conv"),
        ([{"type": "dense"}], "needs the key 'width'"),
        ([{"type": "dense", "width": 0}], "width must be an integer from 1"),
        ([{"type": "dense", "width": True}], "width must be an integer"),
        ([{"type": "dense", "width": 3, "eta": "fixed"}], "learn or null"),
        ([{"type": "dense", "width": 3, "gamma": 1}], r"layers\[0\].*gamma"),
        ([{"type": "dense", "width": 3, "solver": "newtn"}], "newtn"),
        ([{"type": "dense", "width": 1_000_000}], "parameters; the limit"),
        ([{"type": "dense", "width": 3}, {"type": "max_pool"}], r"layers\[1\].*needs images"),
        ([{"type": "conv", "width": 3, "kernel_size": 4}], "odd"),
        ([{"type": "avg_pool", "kernel_size": 10}], "13×9"),
        ([{"type": "clamp", "low": 1, "high": 1}], "low must be below high"),
        ([{"type": "dropout"}] * 101, "at most 100"),
    ],
)
def test_bad_layers_are_named(layers, message):
    with pytest.raises(ValueError, match=message):
        network(*layers)


def test_schedule_follows_pytorchs():
    optimizer = torch.optim.AdamW([nn.Parameter(torch.zeros(1))])
    reference = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1.0, total_steps=1000)
    for step in range(999):
        (group,) = optimizer.param_groups
        assert one_cycle(step / 1000) == pytest.approx((group["lr"], group["betas"][0]), abs=0.01)
        optimizer.step()
        reference.step()


@pytest.mark.parametrize("form", [{}, {"batch_norm": True}, {"recurrent": False}])
@pytest.mark.parametrize(("padding", "sides"), [("same", (7, 5)), ("valid", (5, 3))])
def test_a_convolution_takes_dilation_groups_and_padding(form, padding, sides):
    entry = {"type": "conv", "width": 6, "stride": 2, "dilation": 2, "groups": 3, "padding": padding}
    model, images = network(entry | form), torch.rand(2, 3, 13, 9)
    assert model[:-2](images).shape == (2, 6, *sides) and model(images).shape == (2, 4)
    assert {(m.dilation, m.groups) for m in model if hasattr(m, "groups")} == {((2, 2), 3)}
    if "batch_norm" in form:
        c = torch.randn(2, 6, *sides)
        torch.testing.assert_close(model[3].inject(c).value(c.dtype), c)


def test_a_convolution_that_does_not_fit_its_image_is_named():
    with pytest.raises(ValueError, match="groups must divide both the input's 3 channels"):
        network({"type": "conv", "width": 4, "groups": 2})
    with pytest.raises(ValueError, match="spans 11 pixels, more than the 13×9 image"):
        network({"type": "conv", "width": 4, "dilation": 5, "padding": "valid"})
