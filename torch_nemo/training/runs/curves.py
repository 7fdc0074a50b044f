"""The picture of a training run."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Each panel's title, and the label of each column that it draws.
_PANELS = {
    "Loss, as in validation": {"train_loss": "training", "val_loss": "validation"},
    "Accuracy": {
        "train_accuracy": "training",
        "val_accuracy": "validation",
        "val_balanced_accuracy": "validation, balanced",
        "val_auc": "validation, AUC",
        "val_certified_accuracy": "validation, certified",
    },
    "Root mean squared error": {"train_rmse": "training", "val_rmse": "validation"},
    "Iterations per solve": {"forward_iterations": "forward", "backward_iterations": "backward"},
    "Largest residual, as tol measures it": {
        "forward_relative_residual": "forward",
        "backward_relative_residual": "backward",
    },
    "μ(A)": {"log_norm": "largest over the layers"},
}


def plot_curves(history: list[dict[str, float]], title: str, path: Path) -> None:
    """Draw the figures of each epoch, leaving out the panels that have none."""
    # The loss that training minimises has smoothing and penalties in it, which would look like a fault here.
    history = [
        {**row, "train_loss": row["train_plain_loss"]} if "train_plain_loss" in row else row
        for row in history
    ]
    logged = {column for row in history for column in row}
    panels = {name: columns for name, columns in _PANELS.items() if logged & columns.keys()}
    figure = Figure(figsize=(max(3.2 * len(panels), 9), 3.4), layout="constrained")
    figure.suptitle(f"Trained on {title}", parse_math=False)
    for index, (name, columns) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), index, title=name, xlabel="epoch")
        drawn = []
        for column, label in columns.items():
            if rows := [row for row in history if column in row]:
                values = [row[column] for row in rows]
                axes.plot([row["epoch"] for row in rows], values, marker=".", label=label)
                drawn += values
        if name == "μ(A)":
            axes.set_ylim(min(0, *drawn) - 0.05, 1.05)
        elif min(drawn) > 0 and max(drawn) > 20 * min(drawn):
            axes.set_yscale("log")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right" if name == "μ(A)" else "best")
    figure.savefig(path, dpi=120)
