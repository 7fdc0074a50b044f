"""ONNX forms of the activations that keep their digits where their values are small.

A runtime's own ``Elu`` and ``Sigmoid`` may have an absolute error of 1e-7. Beside a state of size 1e-3, that
is above the tolerance, so the loop would never end. ``Exp``, ``Log`` and ``Tanh`` have relative errors.
"""

from collections.abc import Callable
from typing import Any

import torch
from onnxscript import opset18 as op


def _number(value: float, like: Any) -> Any:
    constant: Any = op.Constant(value_float=float(value))
    return op.CastLike(constant, like)


def _sigmoid(x: Any) -> Any:
    return op.Reciprocal(op.Add(_number(1, x), op.Exp(op.Neg(x))))


def _expm1(x: Any) -> Any:
    """``exp(x) − 1``, which is ``tanh(x / 2) · (exp(x) + 1)``."""
    return op.Mul(op.Tanh(op.Mul(x, _number(0.5, x))), op.Add(op.Exp(x), _number(1, x)))


def _log1p(x: Any) -> Any:
    """``log(1 + x)``, corrected by the ratio of ``x`` to what is left of it in that sum."""
    total = op.Add(x, _number(1, x))
    left = op.Sub(total, _number(1, x))
    return op.Where(op.Equal(left, _number(0, x)), x, op.Mul(op.Log(total), op.Div(x, left)))


def _elu(x: Any, alpha: float = 1.0, scale: float = 1.0, input_scale: float = 1.0) -> Any:
    below = _expm1(op.Mul(op.Min(x, _number(0, x)), _number(input_scale, x)))
    return op.Mul(op.Add(op.Relu(x), op.Mul(below, _number(alpha, x))), _number(scale, x))


def _softplus(x: Any, beta: float = 1.0, threshold: float = 20.0) -> Any:
    scaled = op.Mul(x, _number(beta, x))
    smooth = op.Div(op.Add(op.Relu(scaled), _log1p(op.Exp(op.Neg(op.Abs(scaled))))), _number(beta, x))
    return op.Where(op.Greater(scaled, _number(threshold, x)), x, smooth)


#: For the exporter's ``custom_translation_table``.
TRANSLATIONS: dict[Any, Callable[..., Any]] = {
    torch.ops.aten.elu.default: _elu,
    torch.ops.aten.expm1.default: _expm1,
    torch.ops.aten.log1p.default: _log1p,
    torch.ops.aten.sigmoid.default: _sigmoid,
    torch.ops.aten.softplus.default: _softplus,
}
