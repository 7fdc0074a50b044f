"""``torch-nemo certify``."""

import json
import math
from pathlib import Path
from typing import Any

import torch

from torch_nemo.certify import lipschitz_bound
from torch_nemo.certify.propagation import METHODS
from torch_nemo.cli.options.checkpoint_flags import add_checkpoint_flags, chosen_run, named_module
from torch_nemo.cli.options.own_module import data_of_run, importable_working_folder
from torch_nemo.cli.options.parser import Parser
from torch_nemo.cli.terminal.outputs import free_stem, print_table
from torch_nemo.cli.terminal.signals import stoppable
from torch_nemo.errors import check_count, check_number
from torch_nemo.training.robustness.attack import evaluate, plot_accuracies
from torch_nemo.training.saved_run import SavedRun
from torch_nemo.training.splits import Split


@stoppable()
@importable_working_folder()
def certify(args: list[str]) -> None:
    """Print and plot a checkpoint's clean, attacked and certified accuracy on its test set."""
    parser = Parser(prog="torch-nemo certify", description="Prove and attack a checkpoint's robustness.")
    add = parser.add_argument
    add_checkpoint_flags(parser, "the checkpoint", required=True)
    add("--epsilon", type=float, nargs="+", help="ℓ∞ radii, in the inputs' units; by default a wide sweep")
    add("--clip", type=bool | None, help="cut the boxes to [0, 1]; by default as trained, if the data fits")
    add("--out", help="the folder for the plot and the figures; by default the checkpoint's")
    add("--data.name", help="another data set than the checkpoint's")
    add("--data.root", help="where the data is, if it has moved")
    add("--data.test_root", help="other test data, for csv and image_folder")
    add("--config", help="for a data module or a model of your own, a config that names it")
    add("--samples", type=int, help="use only the first test samples")
    add("--method", choices=METHODS, default="linear", help="the bounds")
    add("--attack_steps", type=int, default=40, help="the steps of PGD")
    add("--seed_everything", type=int, default=0, help="the seed of the attack's random start")
    options = parser.parse_args(args)
    given = {check_number("--epsilon", e, "at least 0", lambda e: e >= 0) for e in options.epsilon or ()}
    steps = check_count("--attack_steps", options.attack_steps)
    count = None if options.samples is None else check_count("--samples", options.samples)

    saved = chosen_run(options)
    if saved.task.bound_noise is not None:
        _report_noise_bounds(saved, sorted(given or {1.0}), Path(options.out or saved.path.parent))
        return
    saved.check_can_certify("certify")
    path = saved.path
    model = saved.model(torch.float32, module=named_module(args, saved)).network
    data = data_of_run(args, saved, **options.data.as_dict())
    test = Split(*(part[:count] for part in data.splits["test"]))
    if options.clip and not data.in_unit_range:
        raise ValueError("--clip true needs inputs in [0, 1], and this data has others")
    if options.clip is None:
        options.clip = saved.options.get("model.clip", True) and data.in_unit_range
    clip = (0.0, 1.0) if options.clip else None
    epsilons = sorted(given or _sweep(1.0 if data.in_unit_range else min(data.std), saved.options))
    stem = free_stem(Path(options.out or path.parent), "certify")
    with torch.no_grad():
        lipschitz = {m: lipschitz_bound(model, data.input_shape, m).item() for m in ("per_unit", "published")}
    print(f"Checkpoint: {path}\nData: {data.describe()}")
    print("Perturbed inputs", "stay in [0, 1]" if clip else "are not clipped")
    print("Lipschitz bound: {per_unit:,.1f} per unit, {published:,.1f} as published\n".format(**lipschitz))

    torch.manual_seed(options.seed_everything)
    results = evaluate(model, test, epsilons, clip, options.method, steps)
    rows = [[r.epsilon, *(f"{share:.2%}" for share in r[1:4])] for r in results]
    print_table([f"ε, on {len(test.labels):,} samples", "clean", "attacked", "certified"], rows)
    figures = {
        "samples": len(test.labels),
        "lipschitz": lipschitz,
        "accuracy": [r._asdict() for r in results],
    }
    Path(f"{stem}.json").write_text(json.dumps(figures, indent=2) + "\n", encoding="utf-8")
    plot_accuracies(results, Path(f"{stem}.png"))
    print(f"Wrote {stem}.json and .png")
    if unproved := [r.epsilon for r in results if r.certified == 0 and r.epsilon > 0]:
        print(
            f"Nothing is certified at ε = {unproved[0]:g}. A network has to be trained for its radius: add "
            f"--model.epsilon {unproved[0]:g} to 'torch-nemo fit', or start from "
            "--config mnist_certified_dense."
        )
    if flipped := sum(r.contradictions for r in results):
        raise RuntimeError(
            f"The attack flipped {flipped} certified samples. This is a bug; please report it."
        )


def _report_noise_bounds(saved: SavedRun, epsilons: list[float], folder: Path) -> None:
    assert saved.task.bound_noise is not None
    trained = saved.trained()
    found = [saved.task.bound_noise(trained, epsilon) for epsilon in epsilons]
    bounds = [each.bounds for each in found]
    print(f"Checkpoint: {saved.path}")
    print("If no input ever moves by more than ε, no output ever moves by more than this, from one start:\n")
    rows = [
        [epsilon, *(f"{x:.4g}" for x in each.values())]
        for epsilon, each in zip(epsilons, bounds, strict=True)
    ]
    print_table(["ε", *bounds[0]], rows)
    print(found[-1].note)
    figures = [{"epsilon": epsilon, "bounds": each} for epsilon, each in zip(epsilons, bounds, strict=True)]
    path = Path(f"{free_stem(folder, 'certify')}.json")
    path.write_text(json.dumps({"noise": figures}, indent=2) + "\n", encoding="utf-8")
    print(f"Wrote {path}")


def _sweep(unit: float, saved: dict[str, Any]) -> set[float]:
    """Radii over two and a half decades below the inputs' ``unit``, and the one that was trained for."""
    decade = 10.0 ** round(math.log10(unit))
    radii = {float(f"{share * decade:.1g}") for share in (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)}
    return radii | ({saved.get("model.epsilon", 0)} - {0})
