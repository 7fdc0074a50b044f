"""The manual's recipes hold for every kind of layer, and so does what they say needs no recipe."""

import contextlib
import copy
import io
import re
from functools import partial
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from small_graphs import OnSmallGraphs
from timm.utils import ModelEmaV2, ModelEmaV3
from torch import nn
from torch.utils.data import DataLoader
from transformers import BertConfig, BertPreTrainedModel

import torch_nemo as nemo
from examples.custom_layer import LowRankEquilibrium
from examples.gated_layer import GatedEquilibrium
from examples.scheduled_gamma import Averaging, Scheduled
from torch_nemo.nn.settings import saved_settings

PAGE = Path(__file__).parents[2] / "docs/recipes.md"
ETA = torch.tensor([1.0, 2.0, 0.5, 3.0])
#: Each takes an input of shape (2, 3, 3).
KINDS = {
    "dense": partial(nemo.Equilibrium, 3, 4, eta="learn"),
    "conv": partial(nemo.EquilibriumConv1d, 3, 4, eta=ETA, constraint="diagonal"),
    "graph": partial(OnSmallGraphs, 3, 4, "mean"),
    "recurrent": partial(nemo.ContractingRNN, 3, 4, eta=ETA),
    "oscillating": partial(nemo.ContractingRNN, 3, 4, eta="learn", oscillate=True),
    "low_rank": partial(LowRankEquilibrium, 3, 4),
    "gated": partial(GatedEquilibrium, 3, 4),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|does not have many workers)")
every_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The names that the page defines."""
    names = {"__name__": __name__}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("page"))
        for block in re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.S | re.M):
            exec(block, names)
    return names


@pytest.fixture
def Model(page):
    """A Hugging Face model with the page's `_init_weights`, and the layer that its config describes."""

    class Model(page["BertWithEquilibrium"]):
        def __init__(self, config):
            BertPreTrainedModel.__init__(self, config)
            self.linear = nn.Linear(3, 3)
            if config.kind is not None:
                self.layer = KINDS[config.kind](**config.options)
            self.post_init()

    return Model


def config(kind, **options):
    return BertConfig(kind=kind, options=options)


def output(layer, u):
    result = layer(u)
    return result[0] if isinstance(result, tuple) else result


def assert_same_state(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@contextlib.contextmanager
def empty_memory_as_nan():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@every_kind
def test_from_pretrained_keeps_the_weights_and_refuses_other_settings(Model, kind, tmp_path):
    saved = Model(config(kind, gamma=0.5))
    for weight in saved.parameters():
        nn.init.normal_(weight)
    saved.save_pretrained(tmp_path)
    assert_same_state(Model.from_pretrained(tmp_path), saved)
    assert_same_state(Model.from_pretrained(tmp_path, device_map="cpu"), saved)
    assert Model.from_pretrained(tmp_path, dtype=torch.bfloat16).layer.gamma == 0.5
    with pytest.raises(RuntimeError, match=r"saved with gamma=0\.5 where this layer has 0\.75"):
        Model.from_pretrained(tmp_path, config=config(kind, gamma=0.75))
    with pytest.raises(RuntimeError, match="saved with activation="):
        Model.from_pretrained(tmp_path, config=config(kind, gamma=0.5, activation="sigmoid"))


@every_kind
def test_a_gained_layer_starts_as_a_new_one_does(Model, kind, tmp_path):
    plain = Model(config(None))
    plain.save_pretrained(tmp_path)
    with empty_memory_as_nan():
        model = Model.from_pretrained(tmp_path, config=config(kind))
    assert_same_state(model.linear, plain.linear)
    assert output(model.layer, torch.randn(2, 3, 3)).isfinite().all()
    new = KINDS[kind]().state_dict()
    for name, tensor in model.layer.state_dict().items():
        assert tensor.isfinite().all() and tensor.any() == new[name].any()
        if name in ("fixed_eta", "log_eta", "log_tau", "_extra_state"):
            assert torch.equal(tensor, new[name])
    model.save_pretrained(tmp_path)
    assert_same_state(Model.from_pretrained(tmp_path), model)


def test_a_layer_that_gains_a_bias_keeps_its_other_weights(Model, tmp_path):
    saved = Model(config("conv", bias=False))
    saved.save_pretrained(tmp_path)
    with empty_memory_as_nan():
        layer = Model.from_pretrained(tmp_path, config=config("conv")).layer
    assert torch.equal(layer.raw_A, saved.layer.raw_A) and torch.equal(layer.B, saved.layer.B)
    assert layer.b.isfinite().all()


@every_kind
def test_timm_follows_a_scheduled_gamma(kind):
    layer, u = KINDS[kind](gamma=0.9), torch.randn(2, 3, 3)
    average = ModelEmaV3(layer)
    for gamma in (0.1, 1 / 3, 0.25):  # Their texts have three lengths.
        layer.gamma = gamma
        average.update(layer)
        assert average.module.gamma == gamma
        with torch.no_grad():
            torch.testing.assert_close(output(average, u), output(layer, u))


def test_an_average_of_the_bytes_changes_no_setting():
    layer = KINDS["dense"](gamma=0.9)
    average = ModelEmaV2(layer)
    average.update(layer)
    assert saved_settings(average.module.state_dict()["_extra_state"])["gamma"] == 0.9


def test_an_entry_takes_no_other_activation():
    layer = KINDS["dense"](gamma=0.9)
    with pytest.raises(RuntimeError, match="saved with activation="):
        ModelEmaV3(layer).set(KINDS["dense"](gamma=0.5, activation="tanh"))


def test_copies_of_a_state_dict_are_plain_and_leave_the_layer_alone():
    layer = KINDS["dense"](gamma=0.9)
    state, file = layer.state_dict(), io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    copies = torch.load(file, weights_only=True), copy.deepcopy(state)
    for entry in (state["_extra_state"].clone(), *(each["_extra_state"] for each in copies)):
        assert type(entry) is torch.Tensor and not vars(entry)
        entry.copy_(KINDS["dense"](gamma=0.5).get_extra_state())
    assert layer.gamma == 0.9
    layer.gamma = 0.5
    assert saved_settings(state["_extra_state"])["gamma"] == 0.9


@every_kind
def test_a_scheduled_gamma_is_compiled_once_more(kind):
    torch.compiler.reset()
    layer, u = KINDS[kind](gamma=0.9), torch.randn(2, 3, 3)
    # The slower back end traces the backward pass too, and the numbers in a bind of one's own.
    backend = "aot_eager" if kind in ("low_rank", "gated") else "eager"
    compiled = torch.compile(layer, backend=backend, fullgraph=True)
    for step, gamma in enumerate((0.9, 0.1, 0.2, 1 / 3, 0.999)):
        with torch.inference_mode():  # as from a validation hook
            layer.gamma = gamma
        with torch.compiler.set_stance("default" if step < 2 else "fail_on_recompile"):
            results = [output(each, u) for each in (compiled, layer)]
        torch.testing.assert_close(*results)
        gradients = [torch.autograd.grad(x.sum(), list(layer.parameters())) for x in results]
        torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("strict", [False, True])
def test_an_export_keeps_the_gamma_of_its_time(strict):
    layer, u = KINDS["dense"](), torch.randn(2, 3, 3)
    layer.gamma = 0.1
    expected = layer(u)
    program = torch.export.export(layer, (u,), strict=strict)
    assert not program.constants
    layer.gamma = 0.9
    torch.testing.assert_close(program.module()(u), expected)


@pytest.mark.filterwarnings("ignore:.*dirpath has changed")
def test_the_lightning_recipe_resumes(tmp_path):
    batches = DataLoader(torch.randn(64, 4), 32)

    def fit(epochs, checkpoint=None):
        torch.manual_seed(0)
        saver = ModelCheckpoint(tmp_path / f"{epochs}_{checkpoint is None}")
        callbacks = [Averaging(decay=0.5), saver]
        trainer = lightning.Trainer(max_epochs=epochs, callbacks=callbacks, logger=False)
        trainer.fit(Scheduled(), batches, ckpt_path=checkpoint)
        return saver.best_model_path

    paths = fit(4), fit(4, checkpoint=fit(2))
    whole, resumed = map(Scheduled.load_from_checkpoint, paths)
    assert resumed.layer.gamma == 0.8
    assert_same_state(resumed, whole)
