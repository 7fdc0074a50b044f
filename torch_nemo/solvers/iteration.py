"""A solve in progress."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.operators.problem import Evaluation
from torch_nemo.trees import map_tensors


class Forecast(NamedTuple):
    """The observed contraction of a step, and the steps to the tolerance that it implies."""

    rate: float
    remaining: float


class Iteration:
    """One solve in progress: a state, the map that updates it, and how to read ``x`` from it.

    Args:
        state: A tensor with the shape of ``x``, or any tuple, dict or dataclass of tensors and numbers.
        update: One step. It must not change its argument.
        read: From the state to ``x``, where they differ.
        taken: The number of steps that ``state`` already holds.
        shortcut: ``update``, for a state at which the stopping rule has evaluated the operator already.

    >>> Iteration(torch.tensor([8.0]), lambda x: x / 2).advance(3)
    tensor([1.])
    """

    shortcut: Callable[[Evaluation], Tensor] | None = None

    def __init__(
        self,
        state: Any,
        update: Callable[[Any], Any],
        read: Callable[[Any], Tensor] | None = None,
        taken: int = 0,
        shortcut: Callable[[Evaluation], Tensor] | None = None,
    ) -> None:
        if read is None and not isinstance(state, Tensor):
            raise TypeError(
                f"a state that is a {type(state).__name__} needs read, a function that gets x from it, "
                "such as read=lambda state: state[0]"
            )
        self.state = state
        self.update = update
        self.read = read
        self.taken = taken
        self.shortcut = shortcut

    def step(self, known: Evaluation | None = None) -> None:
        """Take one step. It uses ``known`` if that is an evaluation of the state."""
        self.taken += 1
        if known is not None and known.x is self.state and self.shortcut is not None:
            self.state = self.shortcut(known)
        else:
            self.state = self.update(self.state)

    def advance(self, steps: int) -> Tensor:
        """Go on until ``steps`` have been taken in all, and return ``x``."""
        while self.taken < steps:
            self.step()
        return self.state if self.read is None else self.read(self.state)

    def adapted(self, forecast: Forecast) -> "Iteration":
        """The iteration to go on with after a check: this one, unless the solver changes its method."""
        return self

    def note_check(self, is_steady: bool) -> None:
        """Hear whether the check of the state found every sample clearly better than at any earlier one."""

    def pace(self, rate: float, remaining: float) -> int:
        """Steps to take before the next check, given a ``Forecast``."""
        return math.ceil(min(remaining, max(2, min(2 * self.taken, 32), self.taken / 8)))

    def on_one_tensor(self, like: Tensor) -> "Iteration":
        """The same iteration, with a state that can be averaged and extrapolated.

        That is the parts that are shaped ``like`` x, or are stacks of such, side by side. The other parts,
        such as a counter, ride along.
        """
        if isinstance(self.state, Tensor) and self.state.shape == like.shape:
            return self

        def is_mixed(part: Tensor) -> bool:
            return part.shape[-like.dim() :] == like.shape and part.dtype == like.dtype

        def layers(part: Tensor) -> Sequence[Tensor]:
            return part.reshape(math.prod(part.shape[: -like.dim()]), *like.shape).unbind()

        def joined() -> Tensor:
            parts: list[Tensor] = []
            map_tensors(parts.append, self.state, records=True)
            return torch.cat([each for part in filter(is_mixed, parts) for each in layers(part)], -1)

        def filled(state: Tensor) -> Any:
            parts = iter(state.split(like.shape[-1], -1))

            def new(old: Tensor) -> Tensor:
                return (
                    torch.stack([next(parts) for _ in layers(old)]).view(old.shape) if is_mixed(old) else old
                )

            return map_tensors(new, self.state, records=True)

        def update(state: Tensor) -> Tensor:
            self.state = filled(state)
            self.step()
            return joined()

        read: Any = self.read
        return Iteration(joined(), update, lambda state: read(filled(state)), self.taken)

    def averaged(self, theta: float) -> "Iteration":
        """The Krasnosel'skii-Mann form of this iteration."""
        update, shortcut = self.update, self.shortcut
        averaged = Iteration(self.state, lambda z: torch.lerp(z, update(z), theta), self.read, self.taken)
        if shortcut is not None:
            averaged.shortcut = lambda at: torch.lerp(at.x, shortcut(at), theta)
        return averaged
