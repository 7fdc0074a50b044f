"""Recurrent models as plain operations and as ONNX files."""

import copy

import numpy as np
import onnxruntime
import pytest
import torch
from reference import assert_near
from rnn_reference import busy, run_by_formula
from torch import nn

import torch_nemo as nemo
from torch_nemo.deploy import export_onnx, freeze


class Own(nn.Module):
    """A user's stack, which has a start of its own and does not pass its states on."""

    def __init__(self):
        super().__init__()
        self.first = busy(2, 3, batch_first=True, activation="elu").float()
        self.second = busy(3, 2, batch_first=True, oscillate=True).float()
        self.head = nn.Linear(4, 1)

    def forward(self, u):
        x, _ = self.first(u, u.new_ones(1, u.shape[0], 3))
        return self.head(self.second(x, dt=0.5)[0])


def test_a_frozen_model_streams_whatever_its_forward_does_with_states():
    model, u = Own(), torch.randn(4, 9, 2)
    frozen = freeze(model)
    early, state = frozen(u[:, :4])
    assert state.shape == (1, 4, 7) and not list(frozen.model.first.parameters())
    assert_near(torch.cat([early, frozen(u[:, 4:], state)[0]], 1), model(u), 1e-5)
    for wrong in (6, 8):
        with pytest.raises(ValueError, match="state must have shape"):
            frozen(u, torch.zeros(1, 4, wrong))
    with pytest.warns(nemo.ConvergenceWarning, match="not finite"):
        frozen(u / 0)


def test_a_controller_calls_the_file_step_by_step(tmp_path):
    model, u, dt = Own(), torch.randn(1, 40, 2), torch.rand(1, 40)
    export_onnx(model, u, tmp_path / "model.onnx", takes_dt=True)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    expected = model.head(model.second(model.first(u, torch.ones(1, 1, 3), dt)[0], dt=dt)[0])
    start = state = np.zeros((1, 1, 7), np.float32)
    for time in range(40):
        now = {"input": u[:, [time]].numpy(), "state": state, "dt": dt[:, [time]].numpy()}
        output, state = session.run(["output", "next_state"], now)
        assert output.item() == pytest.approx(expected[0, time].item(), abs=1e-5)
    both = {
        "input": u.repeat(2, 1, 1).numpy(),
        "state": start.repeat(2, 1),
        "dt": torch.cat([dt, -dt]).numpy(),
    }
    whole = torch.from_numpy(session.run(None, both)[0])
    assert_near(whole[:1], expected, 1e-5)
    assert whole[1].isnan().all()

    empty = {"input": both["input"][:, :0], "state": state.repeat(2, 1), "dt": both["dt"][:, :0]}
    output, same_state = session.run(None, empty)
    assert output.shape == (2, 0, 1) and np.array_equal(same_state, empty["state"])


class Wrapper(nn.Module):
    """Two layers and a learned start, for a subclass's forward."""

    def __init__(self):
        super().__init__()
        self.rnn = busy(2, 3).float()
        self.other = busy(2, 3).float()
        self.h0 = nn.Parameter(torch.randn(1, 1, 3))


def exported(model, example, folder, **options):
    """The model's file, as a function of tensors."""
    export_onnx(model, example, folder / "model.onnx", **options)
    session = onnxruntime.InferenceSession(folder / "model.onnx")

    def run(*inputs):
        feed = {each.name: x.numpy() for each, x in zip(session.get_inputs(), inputs, strict=True)}
        return [torch.from_numpy(output) for output in session.run(None, feed)]

    return run


def test_a_file_takes_its_models_start_layout_and_unit_of_time_and_streams(tmp_path):
    class Minutes(Wrapper):
        def forward(self, u, dt):
            return self.rnn(u.transpose(0, 1), self.h0.expand(1, u.shape[0], 3), dt.T / 60)[0]

    model = Minutes()
    u = torch.randn(4, 9, 2)
    seconds = 60 * torch.rand(4, 9)
    run = exported(model, u, tmp_path, takes_dt=True)
    expected = run_by_formula(model.rnn, u.transpose(0, 1), model.h0.expand(1, 4, 3), seconds.T / 60)
    early, state = run(u[:, :2], torch.zeros(1, 4, 3), seconds[:, :2])
    assert_near(torch.cat([early, run(u[:, 2:], state, seconds[:, 2:])[0]]), expected, 1e-5)
    state[:, 0] = 0  # The first sequence starts again, while the others go on.
    mixed = run(u[:, 2:], state, seconds[:, 2:])[0]
    assert_near([mixed[:, :1], mixed[:, 1:]], [model(u[:1, 2:], seconds[:1, 2:]), expected[2:, 1:]], 1e-5)
    with pytest.raises(TypeError, match=r"None for dt.*takes_dt=True"):
        export_onnx(model, u, tmp_path / "model.onnx")


def test_a_state_that_dies_away_does_not_start_the_file_again(tmp_path):
    class Dying(nn.Module):
        def __init__(self):
            super().__init__()
            self.rnn = nemo.ContractingRNN(1, 1, activation="relu", time_constants=(1e-3, 1e-3), bias=False)
            self.rnn.raw_A.data.fill_(0.5)
            self.rnn.B.data.fill_(1)

        def forward(self, u):
            return self.rnn(u, u.new_ones(1, u.shape[1], 1))

    u = torch.tensor([-9.0, 1.0]).view(2, 1, 1)
    run = exported(Dying(), u, tmp_path)
    first, state = run(u[:1], torch.zeros(1, 1, 1))
    assert [first.item(), run(u[1:], state)[0].item()] == [0, 1]


def test_a_decoder_starts_from_its_encoder_and_cannot_be_streamed(tmp_path):
    class Translator(Wrapper):
        def forward(self, u):
            return self.rnn(u, self.other(u)[1])

    model = Translator()
    u = torch.randn(9, 4, 2)
    expected = run_by_formula(model.rnn, u, run_by_formula(model.other, u)[-1:])
    run = exported(model, u, tmp_path)
    output, state = run(u, torch.zeros(1, 4, 6))
    assert_near([output, freeze(model)(u)[0]], [expected, expected], 1e-5)
    assert run(u, state)[0].isnan().all()
    with pytest.raises(ValueError, match="cannot go on from a state"):
        freeze(model)(u[:1], state)


def test_a_start_from_the_first_input_can_be_streamed():
    class FromFirst(Wrapper):
        def forward(self, u):
            return self.rnn(u, self.other(u)[0][:1])

    model = FromFirst()
    u = torch.randn(3, 3, 2)
    frozen = freeze(model)
    early, state = frozen(u[:2])
    assert_near(torch.cat([early, frozen(u[2:], state)[0]]), model(u)[0], 1e-5)


FORWARDS = {
    "third": lambda self, u, state=None, dt=1.0: self.rnn(u, state, dt / 60),
    "second": lambda self, u, dt: self.rnn(u, dt=dt / 60),
    "by position": lambda self, u, h, dt, /: self.rnn(u, h, dt / 60),
    "by keyword": lambda self, u, *, dt: self.rnn(u, dt=dt / 60),
    "other name": lambda self, u, h=None, seconds=None: self.rnn(
        u, h, seconds if seconds is None else seconds / 60
    ),
    "any keyword": lambda self, u, **options: self.rnn(u, dt=options["dt"] / 60),
}


@pytest.mark.parametrize("name", FORWARDS)
def test_time_steps_go_through_the_models_forward(name):
    model = type("Model", (Wrapper,), {"forward": FORWARDS[name]})()
    frozen = freeze(model)
    u = torch.randn(9, 4, 2)
    with pytest.raises((ValueError, KeyError)):  # A call that fails must not mislead the later ones.
        frozen(u, dt=torch.ones(2))
    for dt in (30.0, 60 * torch.rand(9, 4)):
        assert_near(frozen(u, dt=dt)[0], run_by_formula(model.rnn, u, dt=dt / 60), 1e-5)


@pytest.mark.parametrize(
    ("dtype", "options", "dt"),
    [
        (torch.bfloat16, {"oscillate": True, "time_constants": (300, 300)}, 300.0),
        (torch.float16, {"time_constants": (86_400, 86_400)}, 3600.0),
    ],
)
def test_sixteen_bits_round_only_the_weights_and_the_output(dtype, options, dt):
    rnn = nemo.ContractingRNN(2, 4, **options, dtype=dtype)
    if rnn.oscillate:
        rnn.omega = torch.tensor([0.3, 0.7, 1.3, 2.9])
    u = torch.randn(50, 3, 2).to(dtype)
    wide = copy.deepcopy(rnn).float()
    wide.raw_A.data.copy_(rnn.A)
    expected = run_by_formula(wide, u, dt=dt)
    for frozen in (freeze(rnn), freeze(wide).to(dtype)):
        output = frozen(u, dt=dt)[0]
        assert output.dtype == dtype
        assert_near(output, expected, torch.finfo(dtype).eps)
