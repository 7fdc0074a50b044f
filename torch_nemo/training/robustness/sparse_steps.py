"""Steps for certified training, under which a few weights grow and the rest stay near zero.

An interval widens with the sum of a row's absolute weights. AdamW moves every weight by about the same
amount, so its noise on thousands of useless weights widens the intervals as much as the useful ones do.
Here a step is in proportion to the square root of the weight's size. To first order, that is the effect of
training θ with w = θ|θ| (Schwarz et al., arXiv 2110.00296), but the model keeps its plain weights.
"""

import torch
from torch import Tensor

#: A weight of this size takes AdamW's own step, so the learning rate keeps its usual range.
_USUAL_SIZE = 0.05
#: This is added to every size, so that a weight can leave zero and change its sign.
_LEAST_SIZE = 0.002


def make_steps_sparse(optimizer: torch.optim.Optimizer) -> None:
    """Add hooks that scale the optimiser's steps on matrices and kernels, but not on biases and gains.

    The hooks keep nothing from one step to the next, so checkpoints are the same with and without them.
    """
    starts: dict[Tensor, Tensor] = {}

    def remember_weights(*_: object) -> None:
        for group in optimizer.param_groups:
            for weight in group["params"]:
                if weight.requires_grad and weight.dim() > 1:
                    starts[weight] = weight.detach().clone()

    @torch.no_grad()
    def scale_steps(*_: object) -> None:
        for weight, start in starts.items():
            scale = start.abs().add_(_LEAST_SIZE).div_(_USUAL_SIZE).sqrt_()
            weight.sub_(start).mul_(scale).add_(start)
        starts.clear()

    optimizer.register_step_pre_hook(remember_weights)
    optimizer.register_step_post_hook(scale_steps)
