"""The buffers of a frozen layer, which hold its weights in the dtype that it computes in."""

from collections.abc import Callable

from torch import Tensor, nn

from torch_nemo.precision import working_dtype


class WideBuffers(nn.Module):
    """Keeps its buffers in float32 at least, even under ``half()``, as the layers compute in float32."""

    def _keep(self, name: str, value: Tensor | None) -> None:
        """Store a copy of ``value`` as a buffer."""
        copied = None if value is None else value.detach().to(working_dtype(value), copy=True)
        self.register_buffer(name, copied)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "WideBuffers":
        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            if converted.is_floating_point() and converted.dtype != working_dtype(converted):
                return tensor.to(converted.device, working_dtype(converted))
            return converted

        for child in self.children() if recurse else ():
            child._apply(fn)
        return super()._apply(convert, recurse=False)
