"""Schedule ``gamma`` in Lightning, with an average of the weights, so that a checkpoint still loads.

The module keeps its ``gamma`` in the checkpoint. Lightning's ``WeightAveraging`` saves and loads the weights
through a copy of the module, so that copy needs the ``gamma`` too. Train with
``lightning.Trainer(callbacks=Averaging(decay=0.9)).fit(Scheduled(), batches)``.
"""

import lightning
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging

import torch_nemo as nemo


def set_gamma(model, gamma):
    for module in model.modules():
        if isinstance(module, (nemo.nn.EquilibriumLayer, nemo.ContractingRNN)):
            module.gamma = gamma


class Scheduled(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = nemo.Equilibrium(4, 1, gamma=0.5)

    def on_train_epoch_start(self):
        set_gamma(self, min(0.5 + 0.1 * self.current_epoch, 0.95))

    def on_save_checkpoint(self, checkpoint):
        checkpoint["gamma"] = self.layer.gamma

    def on_load_checkpoint(self, checkpoint):
        set_gamma(self, checkpoint["gamma"])

    def training_step(self, u):
        return (self.layer(u) - 1).square().mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


class Averaging(EMAWeightAveraging):
    def on_save_checkpoint(self, trainer, module, checkpoint):
        self.follow(module)
        super().on_save_checkpoint(trainer, module, checkpoint)

    def on_load_checkpoint(self, trainer, module, checkpoint):
        self.follow(module)
        super().on_load_checkpoint(trainer, module, checkpoint)

    def follow(self, module):
        if self._average_model is not None:
            set_gamma(self._average_model, module.layer.gamma)
