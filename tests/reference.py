"""Independent answers in float64: Newton's method with dense solves, and torch's own activations."""

import math

import torch
from devices import target
from torch import nn

import torch_nemo as nemo
from torch_nemo.precision import full_precision

ACTIVATIONS = {
    "relu": nn.ReLU(),
    "leaky_relu": nn.LeakyReLU(),
    "tanh": nn.Tanh(),
    "sigmoid": nn.Sigmoid(),
    "softplus": nn.Softplus(),
    "elu": nn.ELU(),
    "hardtanh": nn.Hardtanh(),
    "identity": nn.Identity(),
}
STEPPED = [
    nemo.ForwardStep,
    nemo.ForwardBackward,
    nemo.PeacemanRachford,
    nemo.DouglasRachford,
    nemo.ProximalPoint,
    nemo.Cayley,
]
SOLVERS = [
    "auto",
    "forward_step",
    "forward_backward",
    "peaceman_rachford",
    "douglas_rachford",
    "proximal_point",
    "cayley",
    "averaged_forward_backward",
    "krasnoselskii_mann",
    "anderson",
    "broyden",
]


def wide(tensor):
    """In float64 on the CPU, where the references are worked out. Gradients flow back to the device."""
    return None if tensor is None else tensor.cpu().double()


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def equilibrium(A, c, phi="relu", start=None):
    """The x with x = phi(Ax + c). The last two Newton steps carry exact first and second derivatives."""
    phi = ACTIVATIONS.get(phi, phi)
    A, c = A.double(), c.double()
    identity = torch.eye(len(A), dtype=torch.float64)

    def newton(x, A, c):
        v = x @ A.T + c
        with torch.enable_grad():
            probe = v.detach().requires_grad_()
            (slopes,) = torch.autograd.grad(phi(probe).sum(), probe)
        step = torch.linalg.solve(identity - slopes.unsqueeze(-1) * A, (x - phi(v)).unsqueeze(-1))
        return x - step.squeeze(-1)

    with torch.no_grad():
        x, damping = torch.zeros_like(c) if start is None else start, 1 / (1 + A.diagonal().abs())
        for _ in range(100):
            trial = x
            for _ in range(30):
                x = x + damping * (phi(x @ A.T + c) - x)
            for _ in range(8):
                trial = newton(trial, A, c)
            residual = (trial - phi(trial @ A.T + c)).abs()
            if (residual <= 1e-13 * (1 + A.abs().sum(1)) * trial.abs().amax(-1, keepdim=True)).all():
                break
        else:
            raise AssertionError("the reference did not converge")
    return newton(newton(trial, A, c), A, c)


def layer_output(layer, u):
    """What a layer should return for a batch, from the weights that it has in use."""
    b = wide(layer.b)
    if isinstance(layer, nemo.EquilibriumGraphConv):  # the pitfalls' wrapper, on (batch, channels, nodes)
        outputs = [graph_output(layer, one.T, *layer.graph(u)).T for one in u]
        return torch.stack(outputs)
    if hasattr(layer, "G"):  # the gated example, sample by sample
        with full_precision(layer.G):  # as in the layer's own call
            bound = layer.bind(wide(u).to(layer.G.dtype).to(layer.G.device))
        c = nn.functional.linear(wide(u), wide(layer.B), b)
        matrices = wide(bound.gates)[:, :, None] * wide(bound.W)
        return torch.stack(
            [equilibrium(*each, layer.activation.module()) for each in zip(matrices, c, strict=True)]
        )
    if layer.sample_dims == 1:
        A = wide(layer.A) if hasattr(layer, "A") else wide(layer.bind().U) @ wide(layer.V).T
        c = nn.functional.linear(wide(u), wide(layer.B), b)
        return equilibrium(A, c, layer.activation.module())
    shared = {"padding_mode": layer.padding_mode, "dilation": layer.dilation, "groups": layer.groups}
    c = convolution(wide(u), wide(layer.B), b, stride=layer.stride, padding=layer.padding, **shared)
    A = unroll(wide(layer.A), c.shape[2:], **shared)
    return equilibrium(A, c.flatten(1), layer.activation.module()).view(c.shape)


def graph_output(layer, u, edge_index, weight=None, attr=None):
    """The graph layer's output, as the dense equation on all nodes, with the edges that win held fixed."""
    nodes, n, (sources, targets) = len(u), layer.out_channels, edge_index.cpu().long()
    names = [layer.aggr] if isinstance(layer.aggr, str) else layer.aggr
    A, W, phi = wide(layer.A), wide(layer.W), layer.activation.module()
    c = nn.functional.linear(wide(u), wide(layer.B), wide(layer.b))
    weight = torch.ones(len(sources)).double() if weight is None else wide(weight)
    extra = torch.zeros(len(sources), n).double() if attr is None else wide(attr) @ wide(layer.C).T
    into, out_of = ((ends == torch.arange(nodes)[:, None]).double() for ends in (targets, sources))
    degrees = into @ weight.abs()
    degrees = degrees + (degrees == 0)

    def factors(name, x):
        """Of each edge and channel."""
        if name in ("mean", "symmetric"):
            by = degrees[targets] if name == "mean" else (degrees[targets] * degrees[sources]).sqrt()
            return (weight / by)[:, None].expand(-1, n)
        sent = ((1 if name == "max" else -1) * weight[:, None] * (x[sources] + extra)).detach()
        rivals = sent.expand(len(sent), -1, -1).masked_fill(
            (targets[:, None] != targets)[..., None], -math.inf
        )
        wins = (sent == rivals.amax(1) if len(sent) else sent).double()
        return weight[:, None] * wins / (into @ wins)[targets].clamp_min(1)

    x = torch.zeros_like(c)
    for _ in range(100):  # policy iteration, with plain steps to keep it from cycling
        matrix, offset = torch.kron(torch.eye(nodes).double(), A.contiguous()), c
        for name, block in zip(names, W.split(n, 1), strict=True):
            gather = torch.einsum("ve,ej,ue->vuj", into, factors(name, x), out_of)
            matrix = matrix + torch.einsum("ij,vuj->viuj", block, gather).reshape(matrix.shape)
            offset = offset + into @ (factors(name, x) * extra) @ block.T
        found = equilibrium(matrix, offset.flatten(), phi).view_as(c)
        if (found - x).abs().max() <= 1e-12 * found.abs().max():
            return found
        x = found.detach()
    raise AssertionError("the reference did not converge")


def convolution(
    x, kernel, bias=None, *, padding_mode, stride=1, padding="same", dilation=(1, 1, 1), groups=1
):
    """Torch's own convolution, on a signal that is padded by indexing."""
    sides = x.shape[2:]
    dilation = dilation[: len(sides)]
    if isinstance(padding, str):
        padding = [
            (padding == "same") * gap * (k // 2) for gap, k in zip(dilation, kernel.shape[2:], strict=True)
        ]
    if padding_mode == "circular":
        for dim, (side, margin) in enumerate(zip(sides, padding, strict=True), start=2):
            x = x.index_select(dim, torch.arange(-margin, side + margin) % side)
        padding = 0
    convolve = getattr(nn.functional, f"conv{len(sides)}d")
    return convolve(x, kernel.double().contiguous(), bias, stride, padding, dilation, groups)


def unroll(kernel, size, padding_mode, groups=1, **geometry):
    """The dense matrix of a convolution. Each column is the image of a unit vector."""
    shape = kernel.shape[1] * groups, *size
    units = torch.eye(math.prod(shape), dtype=torch.float64).view(-1, *shape)
    return convolution(units, kernel, padding_mode=padding_mode, groups=groups, **geometry).flatten(1).T


def gradients(output, inputs, **options):
    """The gradient of a fixed, generic function of the output."""
    weights = torch.linspace(-1, 2, output.numel(), dtype=output.dtype).sin().view(output.shape)
    weights = weights.to(output.device)
    return torch.autograd.grad((output * weights).sum() + output.square().sum() / 4, inputs, **options)


def assert_near(actual, expected, tolerance):
    """Equal to within `tolerance` of the largest entry."""
    if isinstance(actual, torch.Tensor):
        actual, expected = [actual], [expected]
    for a, e in zip(actual, expected, strict=True):
        assert a.shape == e.shape
        assert (wide(a) - wide(e)).abs().max() <= target.tolerance(tolerance) * wide(e).abs().max()
