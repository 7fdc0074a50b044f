"""Small stand-ins for the files that the manual assumes its reader has.

Each is made when a command first names it, unless the page has made a file of that name itself.

- ``pets.csv`` has the columns size, weight, city and kind. ``new_pets.csv`` lacks the kind.
- ``photos`` has the folders ``cat`` and ``dog``, of images.
- ``atoms.csv`` has the columns id, molecule, element and toxic. ``bonds.csv`` has from and to.
- ``mine.npz`` has a matrix ``A`` and a vector ``c``.
- ``my_data.py`` has ``Blobs(samples)``, a ``LightningDataModule``.
- ``scenes`` has pairs of ``N_colour.png`` and ``N_depth.png``.
- ``records`` has a time series with the columns u and y.
- ``data`` gets the file of each shipped config that needs one, when a command names the config or the file.
"""

import re
import struct
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.signal import lfilter

from torch_nemo.training.readers.datasets import SAMPLE

BLOBS = """
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, TensorDataset


class Blobs(LightningDataModule):
    def __init__(self, samples: int = 60):
        super().__init__()
        labels = torch.arange(samples) % 3
        self.samples = TensorDataset(torch.randn(samples, 4) + labels[:, None], labels)

    def train_dataloader(self):
        return DataLoader(self.samples, batch_size=16)

    def test_dataloader(self):
        return DataLoader(self.samples, batch_size=16)
"""


def _write_rows(path, rows):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")


def _pets(path, rng, columns=4):
    rows = [["size", "weight", "city", "kind"]]
    for index in range(100):
        size = round(3 + 3 * (index % 2) + rng.uniform(-1, 1), 2)
        weight = round(2 * size + rng.normal(0, 0.3), 2)
        rows.append([size, weight, ("Oslo", "Lima", "Pune")[index % 3], ("cat", "dog")[index % 2]])
    _write_rows(path, [row[:columns] for row in rows])


def _photos(path, rng):
    for shade, kind in enumerate(("cat", "dog")):
        (path / kind).mkdir(parents=True)
        for index in range(15):
            pixels = rng.integers(150, size=(12, 12, 3)) + 100 * shade
            Image.fromarray(pixels.astype(np.uint8)).save(path / kind / f"{index}.png")


def _atoms(path, rng):
    rows = [[f"a{atom}", f"m{atom // 3}", rng.choice(list("CNO")), atom // 3 % 2] for atom in range(120)]
    _write_rows(path, [["id", "molecule", "element", "toxic"], *rows])


def _bonds(path, rng):
    _write_rows(path, [["from", "to"], *([f"a{atom - 1}", f"a{atom}"] for atom in range(120) if atom % 3)])


def _matrices(path, rng):
    np.savez(path, A=rng.uniform(-0.1, 0.1, (8, 8)), c=rng.normal(size=8))


def _scenes(path, rng):
    path.mkdir()
    for scene in range(25):
        depth = np.kron(rng.integers(2000, 20_000, (4, 4)), np.ones((12, 12)))
        Image.fromarray(np.dstack([depth // 100] * 3).astype(np.uint8)).save(path / f"{scene}_colour.png")
        Image.fromarray(depth.astype(np.uint16)).save(path / f"{scene}_depth.png")


def _series(path, rng, header, rows):
    """The columns are pairs of an input and the output of a filter."""
    inputs = rng.normal(size=(len(header.split(",")) // 2, rows))
    outputs = lfilter([0.2], [1, -0.8], inputs) + rng.normal(0, 0.01, inputs.shape)
    columns = [column for pair in zip(inputs, outputs, strict=True) for column in pair]
    np.savetxt(path, np.column_stack(columns), "%.4f", ",", header=header, comments="")


def _records(path, rng):
    path.mkdir()
    _series(path / "filter.csv", rng, "u,y", 600)


def _graph(path, rng, splits):
    """Two rings."""
    nodes = np.arange(60)
    labels, parts = nodes // 30, (nodes + np.arange(splits)[:, None]) % 3
    np.savez(
        path,
        node_features=(labels[:, None] + rng.uniform(size=(60, 3))).astype("f4"),
        node_labels=labels,
        edges=np.stack([nodes, (nodes + 1) % 30 + 30 * labels], 1),
        **{f"{stage}_masks": parts == part for part, stage in enumerate(("train", "val", "test"))},
    )


#: Each file, with its maker and the words besides its path that call for it.
MADE_UP = {
    "pets.csv": (_pets,),
    "new_pets.csv": (partial(_pets, columns=3),),
    "photos": (_photos,),
    "atoms.csv": (_atoms,),
    "bonds.csv": (_bonds,),
    "mine.npz": (_matrices,),
    "my_data.py": (lambda path, rng: path.write_text(BLOBS), "my_data.Blobs"),
    "scenes": (_scenes,),
    "records": (_records,),
    "data/cora.npz": (partial(_graph, splits=1), "cora"),
    "data/minesweeper.npz": (partial(_graph, splits=10), "minesweeper"),
    "data/cascaded_tanks.csv": (
        partial(_series, header="uEst,yEst,uVal,yVal", rows=1024),
        "cascaded_tanks",
        "experiments/series_results.py",
    ),
    "data/silverbox.csv": (partial(_series, header="V1,V2", rows=127_400), "silverbox"),
    "data/wiener_hammerstein.csv": (
        partial(_series, header="uBenchMark,yBenchMark", rows=184_000),
        "wiener_hammerstein",
    ),
}


def make_those_named(words):
    """Make, in the current folder, each missing file that one of a command's ``words`` calls for."""
    named = {re.sub(r"^--[\w.]+=|^configs/|\.yaml$|/$", "", word) for word in words}
    for name, (make, *others) in MADE_UP.items():
        path = Path(name)
        if named & {name, *others} and not path.exists():
            path.parent.mkdir(exist_ok=True)
            make(path, np.random.default_rng(0))


def download_mnist(dataset):
    """Stands in for torchvision's method. The training set exceeds the largest validation set in use."""
    Path(dataset.raw_folder).mkdir(parents=True, exist_ok=True)
    with np.load(SAMPLE) as sample:
        for stem, split, count in (("train", "train", 11_000), ("t10k", "test", 100)):
            for kind, letter in (("images", "x"), ("labels", "y")):
                array = sample[f"{letter}_{split}"].astype(np.uint8)
                array = array[np.random.default_rng(0).integers(len(array), size=count)]
                header = struct.pack(f">{1 + array.ndim}I", 0x800 + array.ndim, *array.shape)
                path = Path(dataset.raw_folder, f"{stem}-{kind}-idx{array.ndim}-ubyte")
                path.write_bytes(header + array.tobytes())
