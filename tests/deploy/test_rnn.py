"""Recurrent models as plain operations and as ONNX files."""

import numpy as np
import onnxruntime
import pytest
import torch
from reference import assert_near
from rnn_reference import busy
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
    expected = model.head(model.second(model.first(u, dt=dt)[0], dt=dt)[0])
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
