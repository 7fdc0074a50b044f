"""What ``ContractingRNN`` says to the options of ``nn.GRU``. The code in each message is run."""

import pytest
import torch
from torch import nn

import torch_nemo as nemo


def suggested(*args, **options):
    with pytest.raises(ValueError, match="write the code below") as error:
        nemo.ContractingRNN(3, 5, *args, **options)
    names = {}
    exec(str(error.value).split("\n\n", 1)[1], names)
    return names["rnn"]


@pytest.mark.parametrize(
    ("args", "options"),
    [
        ((), {"num_layers": 3}),
        ((), {"num_layers": 2, "dropout": 0.5, "batch_first": True, "bias": False}),
        ((), {"bidirectional": True}),
        ((), {"bidirectional": True, "num_layers": 2, "dropout": 0.5, "batch_first": True}),
        ((1,), {}),
        ((2,), {"bidirectional": True}),
        ((2, False, True, 0.5, True), {}),
    ],
)
def test_the_code_in_the_message_stands_in_for_the_gru(args, options):
    rnn, gru, u = suggested(*args, **options), nn.GRU(3, 5, *args, **options), torch.randn(7, 4, 3)
    (output, state), (expected, expected_state) = rnn(u), gru(u)
    assert output.shape == expected.shape and state.numel() == expected_state.numel()
    assert torch.equal(output, rnn(u)[0]) == (not gru.dropout)
    layers = [module for module in rnn.modules() if isinstance(module, nemo.ContractingRNN)]
    assert len(layers) == len(expected_state)
    assert all((layer.b is not None, layer.batch_first) == (gru.bias, gru.batch_first) for layer in layers)


@pytest.mark.parametrize("batch_first", [False, True])
def test_the_second_half_of_a_bidirectional_output_reads_the_future(batch_first):
    rnn, u = suggested(bidirectional=True, batch_first=batch_first), torch.randn(1, 6, 3).requires_grad_()
    output = rnn(u if batch_first else u.transpose(0, 1))[0].reshape(6, 10)
    for half, steps in ((output[2, :5], [0, 1, 2]), (output[2, 5:], [2, 3, 4, 5])):
        (gradient,) = torch.autograd.grad(half.sum(), u, retain_graph=True)
        assert gradient[0].any(1).nonzero().flatten().tolist() == steps


def test_the_code_allows_for_the_width_of_oscillating_units():
    rnn = suggested(num_layers=2, bidirectional=True, oscillate=True)
    assert rnn(torch.randn(7, 4, 3))[0].shape == (7, 4, 20)


def test_values_that_change_nothing_are_accepted():
    rnn, gru = nemo.ContractingRNN(3, 5, num_layers=1, dropout=0, bidirectional=False), nn.GRU(3, 5)
    for name in ("input_size", "hidden_size", "num_layers", "dropout", "bidirectional", "proj_size"):
        assert getattr(rnn, name) == getattr(gru, name)


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match="does nothing with only one"):
        nemo.ContractingRNN(3, 5, dropout=0.1)
    with pytest.raises(ValueError, match="num_layers must be an integer of at least 1"):
        nemo.ContractingRNN(3, 5, num_layers=0)
    with pytest.raises(TypeError, match="only by keyword"):
        nemo.ContractingRNN(3, 5, 0.9, "tanh", True)
