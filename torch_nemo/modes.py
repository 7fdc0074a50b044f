"""The modes of PyTorch that a solve has to know about. Some have no public interface, and are kept here."""

import ctypes
import inspect
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._subclasses import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.autograd import forward_ad
from torch.utils import _python_dispatch

#: For an operator that reads values on the host, which a CUDA graph cannot capture. Old torch has no tag.
SYNCING_TAGS = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()

#: Whether a tensor is a batch of gradients from ``is_grads_batched``, which only operators can loop over.
vectorised = torch._C._functorch.is_legacy_batchedtensor
#: Whether a tensor is a wrapper that ``torch.func`` made. It can outlive the transform.
is_wrapped = torch._C._functorch.is_functorch_wrapped_tensor
#: Whether ``torch.jit.trace`` is at work.
is_jit_tracing = torch._C._is_tracing
_NOTHING = nullcontext()
#: PyTorch raises a plain ``RuntimeError`` in each of these cases, which only these words tell apart.
_ERROR_WORDS = {
    "torch.func under hooks": ("saved tensor hooks",),
    "escaped from vmap": ("may have escaped",),
    "16-bit operand": ("BFloat16", "Half"),
}


def is_torch_error(error: RuntimeError, case: str) -> bool:
    return any(words in str(error) for words in _ERROR_WORDS[case])


def refuse_other_exporters() -> None:
    """Neither ``torch.jit.trace`` nor PyTorch's ONNX exporter can follow a loop that depends on its data."""
    if not (is_jit_tracing() or torch._C._len_torch_dispatch_stack()):
        return
    if (onnx := sys.modules.get("torch.onnx")) is not None and onnx.is_in_onnx_export():
        raise RuntimeError("torch.onnx.export cannot write this layer's loop; use nemo.deploy.export_onnx")
    if is_jit_tracing():
        raise RuntimeError("torch.jit.trace would fix the number of steps of this layer; use torch.export")


def transformed() -> bool:
    """Whether ``torch.func`` or forward mode is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def faked(like: Tensor) -> bool:
    """Whether ``like``, or whatever is made from it, only stands in for values while a graph is traced."""
    if isinstance(like, (FakeTensor, FunctionalTensor)):
        return True
    if torch._C._len_torch_dispatch_stack() == 0:
        return False
    keys = torch._C._TorchDispatchModeKey
    return any(torch._C._get_dispatch_mode(key) is not None for key in (keys.FAKE, keys.PROXY))


def compiling_to_run() -> bool:
    """Whether ``torch.compile`` is at work, and no export. An old torch cannot tell, and answers False."""
    if not (torch.compiler.is_dynamo_compiling() and hasattr(torch.compiler, "is_exporting")):
        return False
    return not torch.compiler.is_exporting()


def has_values(like: Tensor) -> bool:
    """Whether Python can branch on what ``like`` holds."""
    return not (torch.compiler.is_compiling() or like.is_meta or faked(like))


def host_bytes(tensor: Tensor) -> bytes:
    """The memory of a contiguous tensor that PyTorch keeps on the host, such as a generator's state."""
    return ctypes.string_at(tensor.data_ptr(), tensor.nbytes)


def reading_pays(tensor: Tensor) -> bool:
    """Whether to read a value in order to save work on ``tensor``. On another device, a read is a wait."""
    return tensor.is_cpu and tensor.numel() >= 65_536


def is_last_derivative(g: Tensor) -> bool:
    """Whether nothing will differentiate, map over or trace what is made from the gradient ``g``."""
    return not (torch.is_grad_enabled() or transformed() or vectorised(g)) and has_values(g)


def gradients_of_rerun(
    plain: Callable[..., Tensor], inputs: Sequence[Any], g: Tensor, needed: Sequence[bool]
) -> list[Tensor | None]:
    """The gradients from a second run in ``plain`` operations, for one that is not the last derivative."""
    needed = needed[: len(inputs)]
    tracking = torch.is_grad_enabled()
    with torch.enable_grad():
        # Each input gets a node of its own, since one may depend on another.
        inputs = [each.view_as(each) if need else each for each, need in zip(inputs, needed, strict=True)]
        output = plain(*inputs)
    varied = list(itertools.compress(inputs, needed))
    found = iter(torch.autograd.grad(output, varied, g, create_graph=tracking))
    return [next(found) if need else None for need in needed]


def unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor inside ``torch.func``'s wrappers. Under ``vmap``, that is the whole batch."""
    while not torch.compiler.is_compiling() and is_wrapped(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def outside_transforms() -> AbstractContextManager[object]:
    return torch._C._DisableFuncTorch()


def vmap_randomness() -> list[str]:
    """``"Error"``, ``"Same"`` or ``"Different"``, for each ``vmap`` that is at work."""
    functorch = torch._C._functorch
    maps = [
        level
        for level in functorch.get_interpreter_stack() or ()
        if level.key() == functorch.TransformType.Vmap
    ]
    return [functorch.CVmapInterpreterPtr(level).randomness().name for level in maps]


def saved_tensor_hooks() -> tuple[Callable[[Tensor], Any], Callable[[Any], Tensor]] | None:
    """The innermost pack and unpack hooks, such as those of a checkpoint. Old torch does not tell."""
    current = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    return None if current is None else current(False)


def outside_selective_checkpoint() -> AbstractContextManager[object]:
    """Hide work that has no graph from a checkpoint that keeps the results of chosen operations.

    The checkpoint would keep the product of each step, and hand it back after it has been overwritten.
    """
    return _python_dispatch._disable_current_modes() if _has_mode("torch.utils.checkpoint") else _NOTHING


def counting_flops() -> bool:
    """Whether a ``FlopCounterMode`` is at work. It sees only PyTorch's own dense products."""
    return _has_mode("torch.utils.flop_counter")


def _has_mode(module: str) -> bool:
    if torch._C._len_torch_dispatch_stack() == 0:
        return False
    return any(
        type(mode).__module__ == module for mode in _python_dispatch._get_current_dispatch_mode_stack()
    )


def without_donated_buffers() -> AbstractContextManager[object]:
    """Have ``torch.compile`` build backward passes that can run more than once, as an adjoint solve needs."""
    config = sys.modules.get("torch._functorch.config")
    return nullcontext() if config is None else config.patch(donated_buffer=False)


class Place(NamedTuple):
    """Where a module keeps a parameter or a buffer."""

    store: dict[str, Any]
    name: str
    #: Whether a call may change it in place.
    updated: bool


def module_tensors(module: torch.nn.Module) -> list[Place]:
    """The places of a module's own tensors, which ``functional_call`` fills in the same way."""
    stores: list[tuple[Any, bool]] = [(module._parameters, False), (module._buffers, module.training)]
    return [
        Place(store, name, updated) for store, updated in stores for name in store if store[name] is not None
    ]


def own_tensor(module: torch.nn.Module, name: str) -> Any:
    """``getattr`` for a parameter or a buffer, at a fifth of the cost: ``nn.Module`` looks for those last."""
    if name in module._parameters:
        return module._parameters[name]
    return module._buffers[name] if name in module._buffers else getattr(module, name)


def has_pre_hooks(module: torch.nn.Module) -> bool:
    """Whether something prepares the module's weights before each call, as FSDP and pruning do."""
    return bool(module._forward_pre_hooks)


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether a forward hook of its own could change what the module computes."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def replaced_method(module: torch.nn.Module) -> str | None:
    """The name of a method that was replaced on this one module, which acts as a hook; None if none was."""
    return next((key for key in vars(module) if inspect.isfunction(getattr(type(module), key, None))), None)


@contextmanager
def outer_tangents(saved: Sequence[Any]) -> Iterator[list[Any]]:
    """Let an outer ``jvp`` see into a Function's ``jvp``, where PyTorch would silently drop its tangents.

    It gives the saved tensors without the tangents that are being worked out.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [
            forward_ad.unpack_dual(tensor).primal
            if tensor is not None and tensor.is_floating_point()
            else tensor
            for tensor in saved
        ]
