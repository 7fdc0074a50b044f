"""How to call a user's recurrent model, whose ``forward`` may have any arguments and do anything with them.

What a signature cannot tell is found by trial calls. Those go to copies, since a model may keep a state.
"""

import copy
import inspect
from contextlib import AbstractContextManager
from inspect import Parameter
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torch_nemo.deploy.stream import STREAM, Stream
from torch_nemo.nn.sequences import Sequences, TimeSteps, with_values


def call(model: nn.Module, u: Sequences, stream: Stream, given: dict[str, Any]) -> Any:
    """The model's output. Each required argument that is not ``given``, such as a state, gets None."""
    parameters = _further_parameters(model)
    missing = [name for name, each in parameters.items() if each.default is each.empty and name not in given]
    keywords = dict.fromkeys(missing) | given
    positional = [
        keywords.pop(name, each.default)
        for name, each in parameters.items()
        if each.kind is each.POSITIONAL_ONLY
    ]
    token = STREAM.set(stream)
    try:
        output = model(u, *positional, **keywords)
    except (TypeError, AttributeError) as error:
        if not missing or "NoneType" not in str(error):
            raise
        raise TypeError(
            f"{type(model).__name__}.forward failed with None for {', '.join(missing)}. If it needs time "
            "steps, pass dt, or export it with takes_dt=True. Give any other argument a default."
        ) from error
    finally:
        STREAM.reset(token)
    return output[0] if type(output) in (tuple, list) else output


def step_argument(model: nn.Module, u: Sequences, dt: TimeSteps) -> str:
    """The name under which ``forward`` takes time steps, or "" if it takes none.

    That is ``dt``, or else the first argument whose value changes the time steps that a layer is given.
    """
    parameters = _further_parameters(model)
    if "dt" in parameters:
        return "dt"
    names = [name for name, each in parameters.items() if not isinstance(each.default, bool)]
    if any(each.kind is each.VAR_KEYWORD for each in inspect.signature(model.forward).parameters.values()):
        names.insert(0, "dt")
    longer = with_values(dt, dt.data * 2 + 1) if isinstance(dt, PackedSequence) else _values(dt) * 2 + 1
    for name in names:
        try:
            first, second = (_trial(model, u, {name: steps}).own_steps for steps in (dt, longer))
        except Exception:  # The argument is for something else, and the user's code may fail in any way.
            continue
        if _differ(first, second):
            return name
    return ""


def start_looks_ahead(model: nn.Module, u: Tensor, given: dict[str, Any]) -> bool:
    """Whether a layer's start depends on later inputs, as a decoder's does, so that no state can stand in.

    A model with further arguments may take a state in the place of that start, so it is not judged.
    """
    if _further_parameters(model).keys() - given.keys() - {"dt"}:
        return False
    # Either leading dimension may be the time, so the trials differ in the last entry of both.
    leading = range(u.dim() - 1)
    given = {name: _at_least_two(value, leading) for name, value in given.items()}
    shape = _at_least_two(u, leading).shape
    first = torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(u)
    second = first.clone()
    second[(-1,) * len(leading)] += 2
    try:
        return _differ(_trial(model, first, given).own_starts, _trial(model, second, given).own_starts)
    except Exception:  # The model does not take these inputs, and the user's code may say so in any way.
        return False


def same_draws(like: Tensor) -> AbstractContextManager[object]:
    """A context that puts back the random generators of the CPU and of the device of ``like``."""
    if like.is_cpu:
        return torch.random.fork_rng([])
    return torch.random.fork_rng([like.device], device_type=like.device.type)


def _at_least_two(values: Any, dimensions: range) -> Any:
    """``values``, repeated along those of the ``dimensions`` that have one entry."""
    for dimension in dimensions:
        if isinstance(values, Tensor) and values.dim() > dimension and values.shape[dimension] == 1:
            values = torch.cat([values, values], dimension)
    return values


def _further_parameters(model: nn.Module) -> dict[str, Parameter]:
    """The named parameters of ``forward`` after the input."""
    parameters = list(inspect.signature(model.forward).parameters.values())[1:]
    return {
        each.name: each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }


@torch.no_grad()
def _trial(model: nn.Module, u: Sequences, given: dict[str, Any]) -> Stream:
    """What the layers are given in one call. Every trial draws the same random numbers."""
    stream = Stream()
    with same_draws(_values(u)):
        call(copy.deepcopy(model), u, stream, given)
    return stream


def _values(value: Any) -> Any:
    return value.data if isinstance(value, PackedSequence) else value


def _differ(first: list[Any], second: list[Any]) -> bool:
    def differ(one: Any, other: Any) -> bool:
        if isinstance(one, Tensor) and isinstance(other, Tensor):
            return one.shape != other.shape or not torch.allclose(one, other, 0, 0, equal_nan=True)
        return one != other

    return any(differ(_values(one), _values(other)) for one, other in zip(first, second, strict=False))
