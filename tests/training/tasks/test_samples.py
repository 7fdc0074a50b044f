"""From a user's files to predictions, through the command."""

import csv
import json
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from torch_nemo import ConvergenceWarning
from torch_nemo.cli import main
from torch_nemo.training import SampleData, load_model
from torch_nemo.training.readers import images

DOCS = Path(__file__).parents[3] / "docs"
SMALL = ["--model.layers=[{type: dense, width: 8}]", "--trainer.max_epochs=3", "--trainer.accelerator=cpu"]
PETS = ["fit", "--data.root=pets.csv", "--data.batch_size=8", "--model.lr=0.03", *SMALL]
MODULE = """
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, TensorDataset


class OnlyTraining(LightningDataModule):
    def __init__(self, samples: int = 60, quantity: bool = False, folder: Path = Path()):
        super().__init__()
        self.save_hyperparameters()
        Path("built").touch()

    def setup(self, stage):
        labels = torch.arange(self.hparams.samples) % 3
        noise = torch.rand(len(labels), 2, generator=torch.Generator().manual_seed(0))
        targets = labels.double() if self.hparams.quantity else labels
        self.data = TensorDataset(5 * labels[:, None] + noise, targets)

    def train_dataloader(self):
        return DataLoader(self.data, 6)


class Blobs(OnlyTraining):
    def val_dataloader(self):
        return DataLoader(self.data, 30)

    def test_dataloader(self):
        return DataLoader(self.data, 30)
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture
def photos():
    """Dark cats and bright dogs, in several sizes, modes and formats."""
    kinds = [("RGB", "jpg"), ("L", "png"), ("P", "gif"), ("RGBA", "PNG"), ("CMYK", "jpeg")]
    for name, grey in (("cat", 40), ("dog", 210)):
        Path("photos", name).mkdir(parents=True)
        for index, (mode, suffix) in enumerate(kinds * 2):
            Image.new("L", (6 + index, 8), grey + index).convert(mode).save(f"photos/{name}/{index}.{suffix}")
    Path("photos/cat/._0.jpg").write_text("left by macOS")
    Path("photos/.ipynb_checkpoints").mkdir()


@pytest.fixture
def own_module():
    Path("my_data.py").write_text(MODULE)
    yield
    sys.modules.pop("my_data", None)


@pytest.mark.skipif(torch.__version__ < "2.11", reason="an older torch cannot write loops as ONNX")
def test_a_messy_table_goes_through_every_command_and_onnx_gives_the_same_labels(pets, run, predict):
    pytest.importorskip("onnxruntime")
    lines = [" ; ".join(row).replace(".", ",") for row in pets]
    messy = "\r\n".join(["Our pets", "", *lines[:50], ";;;", *lines[50:]]).replace("dog", "DOG", 2)
    Path("messy.csv").write_bytes(messy.encode("cp1252"))
    assert (
        run(*PETS, "--data.name=csv", "--data.root=messy.csv", "--data.target=Kind").summary["test_accuracy"]
        == 1
    )
    assert main(["certify", "--ckpt_path=last", "--epsilon=0.01", "--attack_steps=2"]) == 0
    assert json.loads(Path("runs/certify.json").read_text())["accuracy"][0]["certified"] > 0.9
    rows = predict("messy.csv", "--epsilon=0.01")
    assert list(rows[0]) == ["label", "probability", "converged", "certified"]
    assert [row["label"] for row in rows] == [row[-1] for row in pets[1:]]
    assert {(row["converged"], row["certified"]) for row in rows} == {("true", "true")}
    assert {row["certified"] for row in predict("messy.csv", "--epsilon=1e4")} == {"false"}
    assert main(["export", "--ckpt_path=last", "--out=pets.onnx"]) == 0
    program = {}
    exec(blocks("deploy.md", "python")[-1], program)
    clean = [dict(zip(pets[0], row, strict=True)) for row in pets[1:]]
    assert program["label"]("pets.onnx", clean) == [row["label"] for row in rows]


def test_the_commands_of_the_guide_run(pets, photos, own_module, run):
    Path("new_pets.csv").write_text("city,weight,size\nlima,3000,3\n")
    nodes = "".join(f"n{k},{k // 2},{k * k % 7},{'ab'[k // 2 % 2]}\n" for k in range(20))
    for name, header in (("nodes.csv", "name,team,age,club"), ("atoms.csv", "name,molecule,mass,toxic")):
        Path(name).write_text(f"{header}\n{nodes}")
    for name in ("edges.csv", "bonds.csv"):
        Path(name).write_text("from,to\n" + "".join(f"n{k},n{k + 1}\n" for k in range(0, 20, 2)))
    for line in "".join(blocks("data.md", "sh")).splitlines():
        args = shlex.split(line)[1:]
        assert main(args + ["--trainer.max_epochs=1"] * (args[0] == "fit")) == 0, line
    assert [len(Path(name).read_text().splitlines()) for name in ("labels.csv", "cats.csv")] == [2, 11]


def test_a_checkpoint_reads_other_files_as_it_read_its_own(pets, run, predict, refusal):
    trained = run(*PETS, "--data.target=kind")
    expected = predict("pets.csv")[1::6]
    few = [pets[0], *pets[2::6]]  # only dogs from Lima
    Path("pets.csv").write_text("".join("\t".join(row[::-1]).upper() + "\n" for row in few))
    for row, known in zip(predict("pets.csv"), expected, strict=True):
        assert float(row["probability"]) == pytest.approx(float(known["probability"]), abs=1e-3)
    assert run("test", "--ckpt_path", trained.checkpoint).summary["test_accuracy"] == 1
    assert "trained otherwise" in refusal("test", "--ckpt_path=last", "--data.ignore=size")
    Path("short.csv").write_text("size,city\n1,Lima\n")
    assert "no column 'weight'" in refusal("predict", "--ckpt_path=last", "--input=short.csv")
    assert "--out" in refusal("predict", "--ckpt_path=last", "--input=pets.csv", "--out=pets.csv")


def test_regression_answers_in_the_units_of_the_target(pets, run, predict, refusal):
    trained = run(*PETS, "--data.target=weight", "--data.test_root=pets.csv", "--trainer.max_epochs=8")
    errors = np.array(
        [float(r["prediction"]) - float(p[1]) for r, p in zip(predict("pets.csv"), pets[1:], strict=True)]
    )
    assert trained.summary["test_rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-2)
    assert trained.summary["test_mae"] == pytest.approx(np.abs(errors).mean(), rel=1e-2)
    assert trained.summary["test_rmse"] < 500  # The weights' deviation is 1,600.
    assert run("test", "--ckpt_path=last").summary == trained.summary
    assert "quantity" in refusal("certify", "--ckpt_path=last")
    assert "quantity" in refusal("predict", "--ckpt_path=last", "--input=pets.csv", "--epsilon=1")
    assert "quantity" in refusal(*PETS, "--data.target=weight", "--model.epsilon=1")


def test_labels_stay_text_in_a_spreadsheet(run, predict):
    labels = {"=1+1": "'=1+1", "@é, x": "'@é, x", "-1": "-1"}
    with open("pets.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("x", "y"), *[*zip("abc", labels, strict=True)] * 30])
    run(*PETS, "--data.target=y")
    assert [row["label"] for row in predict("pets.csv")[:3]] == list(labels.values())
    assert Path("out.csv").read_bytes().startswith(b"\xef\xbb\xbf")


def test_arrays_are_predicted_and_a_failed_solve_is_reported(tiny, arrays, run, predict, refusal):
    trained = run("fit", *tiny)
    np.savez("new.npz", arrays["x_test"])
    shares = load_model(trained.checkpoint)(torch.tensor(arrays["x_test"])[:, None] / 255).softmax(1)
    rows = predict("new.npz")
    assert [int(row["label"]) for row in rows] == shares.argmax(1).tolist()
    assert [float(row["probability"]) for row in rows] == pytest.approx(shares.amax(1).tolist(), abs=1e-5)
    np.savez("wide.npz", x=np.zeros((2, 5)))
    assert "shape" in refusal("predict", "--ckpt_path=last", "--input=wide.npz")
    saved = torch.load(trained.checkpoint, weights_only=True)
    saved["hyper_parameters"]["layers"][0].update(max_iter=1, tol=1e-7)
    torch.save(saved, trained.checkpoint)
    with pytest.warns(ConvergenceWarning, match="predictions did not converge"):
        assert "false" in {row["converged"] for row in predict("new.npz")}


def test_nodes_are_predicted(graph_arrays, run, predict, refusal):
    np.savez("graph.npz", **graph_arrays)
    np.savez("new.npz", node_features=graph_arrays["node_features"], edges=graph_arrays["edges"])
    trained = run("fit", "--data.root=graph.npz", "--trainer.max_epochs=1")
    right = np.array([int(row["label"]) for row in predict("new.npz")]) == graph_arrays["node_labels"]
    assert right[graph_arrays["test_masks"][0]].mean() == pytest.approx(trained.summary["test_accuracy"])
    assert "graphs" in refusal("predict", "--ckpt_path=last", "--input=new.npz", "--epsilon=1")


def test_a_folder_of_images(photos, run, predict, refusal):
    flags = ["fit", "--data.name=image_folder", "--data.root=photos", "--data.batch_size=4", *SMALL]
    Path("photos/dog/notes.txt").touch()
    with pytest.warns(UserWarning, match="notes.txt is skipped"):
        assert "3×8×10 images (15 training, 1 validation, 4 test" in run(*flags).out
    Path("photos/dog/notes.txt").unlink()
    assert [row["file"][:3] == row["label"] for row in predict("photos")] == [True] * 20
    assert main(["certify", "--ckpt_path=last", "--epsilon=0.01", "--attack_steps=1"]) == 0
    Path("photos/dog/0.jpg").write_bytes(b"cut")
    assert "0.jpg cannot be read" in refusal(*flags)


def test_a_given_test_folder_is_used(photos):
    Path("set/test/dog").mkdir(parents=True)
    Path("photos/dog/0.jpg").rename("set/test/dog/0.jpg")
    Path("photos").rename("set/train")
    test = SampleData("image_folder", "set", image_size=4).splits["test"]
    assert (test.inputs.shape, test.labels.tolist()) == ((1, 3, 4, 4), [1])


def test_pixels_are_read_as_a_viewer_shows_them():
    upright = np.arange(0, 240, 40, np.uint8).reshape(2, 3)
    exif = Image.Exif()
    exif[274] = 6  # Turn it clockwise to view it.
    Image.fromarray(np.rot90(upright)).save("turned.png", exif=exif)
    Image.fromarray(upright.astype(np.uint16) * 257).save("deep.png")
    Image.new("RGBA", (3, 2)).save("clear.png")
    pixels = images.read_images([Path(f"{name}.png") for name in ("turned", "deep", "clear")], [1, 2, 3])
    assert pixels[:, 0].tolist() == [upright.tolist(), upright.tolist(), [[255] * 3] * 2]


def test_only_the_user_can_name_a_data_module(own_module, run, refusal, predict):
    trained = run("fit", "--data=my_data.Blobs", "--data.samples=90", "--model.lr=0.03", *SMALL)
    assert trained.summary["test_accuracy"] == 1
    Path("built").unlink()
    for command in ("fit", "test", "certify"):
        assert "--config" in refusal(command, "--ckpt_path=last")
    np.savez("new.npz", x=np.array([[10.5, 10.5], [0.5, 0.5]]))
    assert [row["label"] for row in predict("new.npz")] == ["2", "0"]
    assert not Path("built").exists()
    assert (
        run("fit", "--config=runs/config.yaml", "--ckpt_path=last", "--trainer.max_epochs=4").summary[
            "epochs"
        ]
        == 4
    )


def test_a_data_module_may_have_a_quantity_and_one_loader(own_module, predict):
    data = "--data={class_path: my_data.OnlyTraining, init_args: {quantity: true}}"
    assert main(["fit", data, "--model.lr=0.03", *SMALL]) == 0
    np.savez("new.npz", x=np.array([[10.5, 10.5]]))
    assert float(predict("new.npz")[0]["prediction"]) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("name", ["mnist", "cifar10"])
def test_a_forbidden_download_is_not_tried(name, refusal, monkeypatch):
    monkeypatch.setattr("socket.socket", lambda *args: pytest.fail("a socket was opened"))
    monkeypatch.setattr("socket.getaddrinfo", lambda *args: pytest.fail("a name was looked up"))
    assert "data.download is false" in refusal("fit", f"--data.name={name}", "--data.download=false")
    assert not Path("data").exists()
