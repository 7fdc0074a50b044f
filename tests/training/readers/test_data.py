import gzip
import hashlib
import io
import struct
import zipfile
from pathlib import Path
from urllib.error import URLError

import numpy as np
import pytest
import torch
import torchvision

from torch_nemo.training import SampleData
from torch_nemo.training.batches import Shard
from torch_nemo.training.readers import datasets
from torch_nemo.training.splits import Split
from torch_nemo.training.tasks.samples.batches import ShuffledBatches, batches_in_order, random_shift

STEMS = {
    "x_train": "train-images",
    "y_train": "train-labels",
    "x_test": "t10k-images",
    "y_test": "t10k-labels",
}


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def unreachable(*args, **kwargs):
        raise URLError("no network")

    monkeypatch.setattr("urllib.request.urlopen", unreachable)


def write_idx(folder, arrays, dash="-", zipped=False):
    folder.mkdir(parents=True, exist_ok=True)
    for name, array in arrays.items():
        content = struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape) + array.tobytes()
        path = folder / f"{STEMS[name]}{dash}idx{array.ndim}-ubyte{'.gz' * zipped}"
        path.write_bytes(gzip.compress(content) if zipped else content)


def assert_holds(name, root, arrays):
    for split, (inputs, labels) in zip(("train", "test"), datasets.load(name, root), strict=True):
        assert np.array_equal(inputs[:, 0], arrays[f"x_{split}"])
        assert np.array_equal(labels, arrays[f"y_{split}"])


def test_sample_is_balanced():
    train, test = datasets.load("mnist_sample", Path())
    assert train.inputs.shape == (5000, 1, 28, 28)
    assert train.labels.bincount().tolist() == [500] * 10
    assert test.labels.bincount().tolist() == [100] * 10


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("dash", "-.")
@pytest.mark.parametrize(
    ("name", "folder"),
    [("mnist", ""), ("mnist", "MNIST/raw"), ("fashion_mnist", "FashionMNIST/raw"), ("kmnist", "KMNIST/raw")],
)
def test_idx_layouts(tmp_path, arrays, name, folder, dash, zipped):
    write_idx(tmp_path / folder, arrays, dash, zipped)
    assert_holds(name, tmp_path, arrays)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[:-1],
        lambda content: content[:6],
        lambda content: content + b"\0",
        lambda content: b"<html>",
        lambda content: content[:4] + b"\xff" * 12,
        lambda content: gzip.compress(content)[:-20],
    ],
)
def test_damaged_idx_is_named(tmp_path, arrays, damage):
    write_idx(tmp_path, arrays)
    path = tmp_path / "t10k-images-idx3-ubyte"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"t10k-images-idx3-ubyte is damaged.*Replace"):
        datasets.load("mnist", tmp_path)


def test_missing_idx_is_named(tmp_path, arrays):
    write_idx(tmp_path, {"x_train": arrays["x_train"]})
    with pytest.raises(FileNotFoundError, match="train-labels-idx1-ubyte"):
        datasets.load("mnist", tmp_path)


@pytest.mark.parametrize("name", ["mnist", "cifar10"])
def test_no_data_and_no_network(refusal, name):
    line = refusal("fit", "--data.name", name)
    assert "download failed" in line and "data.root" in line
    assert not any(Path("data").iterdir())


def test_download_goes_through_torchvision_once(tmp_path, arrays, monkeypatch):
    mirror = tmp_path / "mirror"
    write_idx(mirror, arrays, zipped=True)
    files = [(path.name, hashlib.md5(path.read_bytes()).hexdigest()) for path in mirror.iterdir()]
    monkeypatch.setattr(torchvision.datasets.MNIST, "resources", files)
    monkeypatch.setattr("torchvision.datasets.utils._get_redirect_url", lambda url, **_: url)
    monkeypatch.setattr(
        "torchvision.datasets.utils._urlretrieve", lambda url, path: (mirror / Path(url).name).rename(path)
    )
    assert_holds("mnist", tmp_path / "data", arrays)
    assert not any(mirror.iterdir())
    assert_holds("mnist", tmp_path / "data", arrays)


def test_cifar10_comes_channels_first_and_unverified_files_are_refused(tmp_path, monkeypatch):
    (tmp_path / "cifar-10-batches-py").mkdir()
    with pytest.raises(ValueError, match="damaged"):
        datasets.load("cifar10", tmp_path)
    images = np.random.default_rng(0).integers(256, size=(2, 32, 32, 3), dtype=np.uint8)
    monkeypatch.setattr(
        torchvision.datasets.CIFAR10,
        "__init__",
        lambda self, *_, **__: vars(self).update(data=images, targets=[0, 9]),
    )
    train, _ = datasets.load("cifar10", tmp_path)
    assert np.array_equal(train.inputs[:, 2], images[..., 2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y_test": np.array([None] * 33)}, "not real numbers"),
        ({"y_test": np.zeros(5)}, "one label each"),
        ({"y_test": np.full(33, -1)}, "whole numbers"),
        ({"x_test": np.full((33, 6, 6), np.nan)}, "NaN"),
        ({"x_test": np.full((33, 6, 6), 300)}, "outside 0 to 255"),
        ({"x_test": np.zeros((33, 6, 6))}, "test inputs float64"),
        ({"x_test": np.zeros((33, 5, 6), np.uint8)}, r"\(5, 6\)"),
    ],
)
def test_bad_arrays_are_named(arrays, change, message):
    np.savez("own.npz", **arrays | change)
    with pytest.raises(ValueError, match=rf"own\.npz.*{message}"):
        datasets.load("npz", Path("own.npz"))


def test_npz_header_is_checked_against_the_file():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "|u1", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile("own.npz", "w") as archive:
        archive.writestr("x_train.npy", header.getvalue())
    with pytest.raises(ValueError, match="more than the file holds"):
        datasets.load("npz", Path("own.npz"))


def test_split_ignores_the_seed_and_statistics_ignore_held_out_samples():
    rows = np.stack([np.arange(50.0), np.full(50, 0.3)], axis=1)
    np.savez("own.npz", x_train=rows, y_train=np.arange(50) % 4, x_test=rows, y_test=np.zeros(50))
    held_out = []
    for seed in (0, 1):
        torch.manual_seed(seed)
        data = SampleData("npz", "own.npz", val_size=20)
        held_out.append(data.splits["val"].inputs[:, 0].tolist())
    kept = data.splits["train"].inputs[:, 0]
    assert held_out[0] == held_out[1]
    assert sorted(held_out[0] + kept.tolist()) == list(range(50))
    assert (data.input_shape, data.classes) == ([2], 4)
    assert data.mean == pytest.approx([kept.mean().item(), 0.3])
    assert data.std == pytest.approx([kept.std(correction=0).item(), 1])


@pytest.mark.parametrize("count", [3, 12, 13, 15, 29])
def test_shards_hold_each_sample_once_and_stay_in_step(count):
    split = Split(torch.zeros(count, 1), torch.arange(count))
    shards = [batches_in_order(split, Shard(4, rank, 3)) for rank in range(3)]
    assert {len(list(shard)) for shard in shards} == {len(shards[0])}
    assert sorted(label for shard in shards for _, labels in filter(None, shard) for label in labels) == list(
        range(count)
    )

    shards = [ShuffledBatches(split, Shard(4, rank, 3), 0, lambda: 0) for rank in range(3)]
    assert len({tuple(len(labels) for _, labels in shard) for shard in shards}) == 1
    seen = torch.cat([labels for shard in shards for _, labels in shard])
    assert len(seen.unique()) == len(seen) > count - 6


def test_shift_moves_channels_together_and_reaches_every_offset():
    images = torch.zeros(500, 2, 7, 9)
    images[:, :, 3, 4] = 1
    shifted = random_shift(images, 2, torch.Generator().manual_seed(0))
    assert shifted.shape == images.shape and shifted.sum() == images.sum()
    assert torch.equal(shifted[:, 0], shifted[:, 1])
    places = {(row, column) for _, row, column in shifted[:, 0].nonzero().tolist()}
    assert places == {(row, column) for row in range(1, 6) for column in range(2, 7)}
