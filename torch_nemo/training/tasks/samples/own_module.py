"""Learn from a user's own ``LightningDataModule`` what the package's data modules say of themselves."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities.model_helpers import is_overridden

from torch_nemo.training.networks.scaling import moments
from torch_nemo.training.schema import TargetScale
from torch_nemo.training.splits import Split


class OwnModuleFacts:
    """The facts that a model is built from, found by going through the module's batches.

    Each batch is a pair of float inputs and labels: integers for classes, or floats for a quantity.
    """

    def __init__(self, module: LightningDataModule) -> None:
        self.module = module
        self.name = f"{type(module).__module__}.{type(module).__qualname__}"
        module.prepare_data()
        module.setup("fit")
        labels, shapes, self.in_unit_range = [], set(), True
        for batch in self._batches("train"):
            labels.append(batch.labels)
            shapes.add(tuple(batch.inputs.shape[1:]))
            self.in_unit_range &= bool(((batch.inputs >= 0) & (batch.inputs <= 1)).all())
        if len(shapes) != 1:
            raise ValueError(
                f"{self.name} must give training samples of one shape, and gives {sorted(shapes)}"
            )
        self.input_shape = list(shapes.pop())
        self.mean, self.std = moments(batch.inputs for batch in self._batches("train"))
        self._labels = torch.cat(labels)

    @property
    def target_scale(self) -> list[float] | None:
        """For float labels, their mean and standard deviation."""
        return (
            TargetScale.of(self._labels.double().numpy()).packed()
            if self._labels.is_floating_point()
            else None
        )

    @property
    def classes(self) -> int:
        """The module's ``num_classes``, or else the largest training label + 1; 1 for a quantity."""
        if self._labels.is_floating_point():
            return 1
        return int(getattr(self.module, "num_classes", None) or self._labels.max() + 1)

    @cached_property
    def splits(self) -> dict[str, Split]:
        """The ``test`` samples, in memory."""
        self.module.setup("test")
        return {"test": Split(*(torch.cat(parts) for parts in zip(*self._batches("test"), strict=True)))}

    def suggested_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return {}

    def required_options(self) -> dict[str, Any]:
        return {} if self.in_unit_range else {"model.clip": False}

    def describe(self) -> str:
        """One line that says which data this is."""
        return f"{self.name} ({len(self._labels):,} training samples)"

    def _batches(self, stage: str) -> Iterator[Split]:
        method = f"{stage}_dataloader"
        if not is_overridden(method, self.module):
            raise ValueError(f"{self.name} has no {method}")
        for batch in getattr(self.module, method)():
            if not (isinstance(batch, tuple | list) and len(batch) == 2 and all(map(torch.is_tensor, batch))):
                raise ValueError(f"{self.name}.{method} must give pairs of tensors, (inputs, labels)")
            inputs, labels = batch
            if not (inputs.is_floating_point() and inputs.dim() > 1 and inputs.isfinite().all()):
                raise ValueError(f"{self.name}.{method} must give inputs (batch, *) of finite floats")
            valid = labels.isfinite() if labels.is_floating_point() else labels >= 0
            if labels.shape not in ((len(inputs),), (len(inputs), 1)) or not valid.all():
                raise ValueError(
                    f"{self.name}.{method} must give one label a sample: a class from 0, or a float"
                )
            yield Split(inputs, labels.flatten())
