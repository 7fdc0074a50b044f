"""The attributes of the layers that older releases pickled, under today's names."""

from typing import Any

from torch_nemo.memo import Memo
from torch_nemo.nn.weights import ConstrainedWeights


def upgrade_layer(state: dict[str, Any]) -> dict[str, Any]:
    if isinstance(state.get("_memo"), Memo) or isinstance(state.get("_weights"), ConstrainedWeights):
        return state
    caches: tuple[str, ...] = ("_inverse", "_factorisation", "_constrained")
    if "_plan" in state:
        caches += tuple(name for name in state if name.startswith("_plan"))
        state = {"_padding_mode" if name == "_kind" else name: value for name, value in state.items()}
    state = {name: value for name, value in state.items() if name not in caches}
    state["_memo"] = memo = Memo()
    if "_constraint" in state and "_initial_eta" in state:
        ball = state.get("_oscillate", False)
        state["_weights"] = ConstrainedWeights(
            state.pop("_constraint"), state.pop("_initial_eta"), memo, ball
        )
    return state


def upgrade_normalize(state: dict[str, Any]) -> dict[str, Any]:
    """Add the values that ``reset_parameters`` needs."""
    if "_initial" in state:
        return state
    initial = {
        name: None if buffer.is_meta else buffer.tolist() for name, buffer in state["_buffers"].items()
    }
    return {**state, "_initial": initial}
