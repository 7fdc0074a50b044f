import copy

import torch
from torch import nn

from torch_nemo.training import load_model
from torch_nemo.training.robustness.sparse_steps import make_steps_sparse


def test_the_first_step_has_its_closed_form():
    # Adam's first step is the rate times the gradient's sign. These sizes scale it by 1/5, 1 and 2.
    weight, bias = nn.Parameter(torch.tensor([[0.0, -0.048, 0.198]])), nn.Parameter(torch.zeros(1))
    unused, frozen = nn.Parameter(torch.ones(2, 2)), nn.Parameter(torch.ones(2, 2), requires_grad=False)
    optimizer = torch.optim.AdamW([weight, bias, unused, frozen], lr=0.01, weight_decay=0)
    make_steps_sparse(optimizer)
    optimizer.step(lambda: (weight @ torch.tensor([3.0, -1.0, 0.5]) + bias).backward())
    torch.testing.assert_close(weight.data, torch.tensor([[-0.002, -0.038, 0.178]]))
    torch.testing.assert_close(bias.data, torch.tensor([-0.01]))
    assert (unused == 1).all() and (frozen == 1).all()


def test_useless_weights_stay_smaller_than_under_plain_steps():
    torch.manual_seed(0)
    plain = nn.Linear(500, 1)
    nn.init.zeros_(plain.weight)
    sparse = copy.deepcopy(plain)
    for model in (plain, sparse):
        optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
        if model is sparse:
            make_steps_sparse(optimizer)
        for inputs in torch.randn(300, 64, 500):
            optimizer.zero_grad()
            nn.functional.mse_loss(model(inputs), inputs[:, :1] + torch.randn(64, 1)).backward()
            optimizer.step()
        assert abs(model.weight[0, 0] - 1) < 0.2
    assert sparse.weight[0, 1:].abs().sum() < 0.6 * plain.weight[0, 1:].abs().sum()


def test_the_flag_changes_a_run_and_can_be_switched_on_resuming(run):
    def first_weights(result):
        return next(load_model(result.checkpoint).parameters())

    options = ["--model.layers=[{type: dense, width: 16, recurrent: false}]", "--trainer.max_epochs=1"]
    plain, sparse = run("fit", *options), run("fit", *options, "--model.sparse_steps=true")
    assert first_weights(sparse).abs().median() < first_weights(plain).abs().median()

    longer = ["fit", "--ckpt_path", sparse.checkpoint, "--trainer.max_epochs=2"]
    kept = run(*longer, "--trainer.default_root_dir=kept")
    switched = run(*longer, "--trainer.default_root_dir=switched", "--model.sparse_steps=false")
    assert first_weights(kept).abs().median() < first_weights(switched).abs().median()
