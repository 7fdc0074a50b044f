"""The graph layer with the call of the other layers, so that it can run their tests."""

import torch

import torch_nemo as nemo


class OnSmallGraphs(nemo.EquilibriumGraphConv):
    """Takes `(*, channels, 3)`: each sample is a graph of three nodes, with a loop and a repeated edge."""

    def graph(self, like):
        edges = [[0, 1, 2, 2, 1, 1], [1, 0, 0, 2, 2, 2]]
        weights = [0.9, -0.8, 0.7, 0.5, 0.6, 0.3]
        return torch.tensor(edges, device=like.device), torch.tensor(weights, device=like.device)

    def _arguments(self, u, x0):
        nodes, (edges, weights) = u.transpose(-1, -2).reshape(-1, u.shape[-2]), self.graph(u)
        graphs = torch.arange(nodes.shape[0] // 3, device=u.device)
        edge_index = (edges[:, None] + 3 * graphs[:, None]).flatten(1)
        if x0 is not None and x0.dim() == u.dim():
            x0 = x0.transpose(-1, -2).reshape(-1, self.out_channels)
        return nodes, edge_index, weights.repeat(graphs.shape[0]), None, graphs.repeat_interleave(3), x0

    def _shaped(self, x, u):
        return x.view(*u.shape[:-2], 3, self.out_channels).transpose(-1, -2)

    def forward(self, u, x0=None):
        return self._shaped(super().forward(*self._arguments(u, x0)), u)

    def solve(self, u, x0=None, trace=False):
        solution, lead = super().solve(*self._arguments(u, x0), trace), u.shape[:-2]
        solution.x = self._shaped(solution.x, u)
        solution.converged, solution.residual = solution.converged.view(lead), solution.residual.view(lead)
        if trace:
            solution.trace = solution.trace.view(len(solution.trace), *lead)
        return solution
