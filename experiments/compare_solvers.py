"""Train the dense model, and plot how many steps each splitting method needs on it, forward and backward.

Takes ``--out DIR`` and any flag of ``torch-nemo fit``.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torch_nemo as nemo
from torch_nemo.cli import main
from torch_nemo.cli.terminal.outputs import free_stem, print_table
from torch_nemo.training.saved_run import SavedRun, load_model

SOLVERS = ("forward_step", "forward_backward", "peaceman_rachford")
TOL, MOST_STEPS = 1e-4, 30


def residuals(
    model: torch.nn.Sequential, images: torch.Tensor, labels: torch.Tensor, name: str
) -> dict[str, list[float]]:
    """The batch's largest relative residual after each number of steps.

    The other solve is exact meanwhile.
    """
    layer = next(module for module in model if isinstance(module, nemo.Equilibrium))
    found: dict[str, list[float]] = {"forward": [], "backward": []}
    for steps in range(1, MOST_STEPS + 1):
        cut_off = replace(nemo.solvers.resolve(name), tol=0, max_iter=steps, on_failure="ignore")
        layer.solver = cut_off
        model(images)
        found["forward"].append(layer.last_forward.relative_residual.max().item())
        layer.solver, layer.backward_solver = "auto", cut_off
        torch.nn.functional.cross_entropy(model(images), labels).backward()
        found["backward"].append(layer.last_backward.relative_residual.max().item())
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--out", type=Path, default=Path("runs"))
    args, flags = parser.parse_known_args()
    folder = free_stem(args.out, "solvers")
    if status := main(
        [
            "fit",
            "--config=mnist_dense",
            "--data.val_size=5000",
            *flags,
            f"--trainer.default_root_dir={folder}",
        ]
    ):
        raise SystemExit(status)
    model = load_model(folder / "last.ckpt").double()
    images, labels = next(iter(SavedRun(folder / "last.ckpt").data().val_dataloader()))
    curves = {name: residuals(model, images.double(), labels, name) for name in SOLVERS}

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, way in zip(figure.subplots(1, 2, sharey=True), ("forward", "backward"), strict=True):
        for name, found in curves.items():
            axes.plot(range(1, MOST_STEPS + 1), found[way], marker=".", label=name)
        axes.axhline(TOL, color="gray", linestyle=":", label="the default tol")
        axes.set(title=f"{way} solve", xlabel="steps", yscale="log", ylim=(1e-8, 3))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("largest residual over the sample's size")
    figure.axes[0].legend()
    figure.savefig(folder / "solvers.png", dpi=110)
    rows = [
        [
            name,
            *(
                next((k for k, r in enumerate(curve, 1) if r <= TOL), f"over {MOST_STEPS}")
                for curve in found.values()
            ),
        ]
        for name, found in curves.items()
    ]
    print_table([f"steps to {TOL:g}", "forward", "backward"], rows)
