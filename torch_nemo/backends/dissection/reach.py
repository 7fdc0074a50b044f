"""Find the pixels from which a path of positive weights leads to a known one.

A pivot of zero would not find the others, since rounding and underflow blur it.
"""

from typing import Any

import torch
from torch import Tensor

from torch_nemo.backends import Backend, run
from torch_nemo.modes import SYNCING_TAGS, mapped_first
from torch_nemo.precision import full_precision


def _reaching(links: Tensor, confidence: Tensor, symmetric: bool) -> Tensor:
    """It also refuses negative entries, since only an operator sees the values in a compiled graph."""
    known = confidence != 0
    height, width = links.shape[2:]
    diagonal_links = 4 * (height - 1) * (width - 1) * (links.shape[1] == 8)
    all_links = len(links) * (2 * (height - 1) * width + 2 * height * (width - 1) + diagonal_links)
    facts = (links < 0).any(), (confidence < 0).any(), links.count_nonzero() == all_links
    has_negative_weight, has_negative_confidence, is_all_linked = torch.stack(facts).tolist()
    if has_negative_weight:
        raise ValueError(_negative("weights", links, "Take their exp or softplus, for example"))
    if has_negative_confidence:
        raise ValueError(_negative("confidence", confidence, "It is 0 where a value is unknown"))
    if is_all_linked:
        return known.flatten(1).any(1).view(-1, 1, 1, 1).expand_as(known).contiguous()
    with full_precision(links):
        return run(Backend.reaching, (links != 0).float(), known.float(), symmetric)


def _negative(name: str, values: Tensor, remedy: str) -> str:
    sample, channel, row, column = (values < 0).nonzero()[0].tolist()
    value = values[sample, channel, row, column].item()
    place = f"pixel ({row}, {column}) of sample {sample}"
    return f"{name} must not be negative; got {value:.6g} at {place}. {remedy}."


def _batched(
    info: Any, in_dims: tuple, links: Tensor, confidence: Tensor, symmetric: bool
) -> tuple[Tensor, int]:
    links = mapped_first(links, in_dims[0], info.batch_size)
    confidence = mapped_first(confidence, in_dims[1], info.batch_size)
    return reaching(links.flatten(0, 1), confidence.flatten(0, 1), symmetric).view(confidence.shape), 0


_NAME = "torch_nemo::reaching"
torch.library.define(_NAME, "(Tensor links, Tensor confidence, bool symmetric) -> Tensor", tags=SYNCING_TAGS)
torch.library.impl(_NAME, "default", _reaching)
torch.library.register_fake(
    _NAME, lambda links, like, symmetric: like.new_empty(like.shape, dtype=torch.bool)
)
torch.library.register_vmap(_NAME, _batched)
#: ``links`` are those of a ``Grid``. The result has the shape of ``confidence``.
reaching = torch.ops.torch_nemo.reaching.default
