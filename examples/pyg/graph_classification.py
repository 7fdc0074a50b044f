"""Classify whole graphs with three layers and a pool. ``--layer gcn`` runs the same model with GCNConv."""

import torch
import torch.nn.functional as F
from shared import main
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import global_mean_pool
from torch_geometric.utils import stochastic_blockmodel_graph


def small_graph(label):
    """Two kinds of node, which in class 1 prefer their own kind. Only the edges show the class."""
    sizes = torch.randint(6, 14, (2,))
    chances = 0.12 + 0.16 * torch.eye(2) if label else torch.full((2, 2), 0.2)
    x = torch.eye(2).repeat_interleave(sizes, 0)
    return Data(x, stochastic_blockmodel_graph(sizes, chances), y=torch.tensor([label]))


class Net(torch.nn.Module):
    def __init__(self, Hidden):
        super().__init__()
        self.convs = torch.nn.ModuleList([Hidden(2, 16), Hidden(16, 16), Hidden(16, 16)])
        self.head = torch.nn.Linear(16, 2)

    def forward(self, x, edge_index, batch):
        for conv in self.convs:
            x = conv(x, edge_index).relu()
        return self.head(global_mean_pool(x, batch))


@torch.no_grad()
def accuracy(model, graphs):
    (data,) = DataLoader(graphs, batch_size=len(graphs))
    return (model(data.x, data.edge_index, data.batch).argmax(1) == data.y).float().mean().item()


def experiment(Hidden, Last, options):
    train, val, test = ([small_graph(k % 2) for k in range(count)] for count in (512, 200, 400))
    model, history = Net(Hidden), []
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(options.epochs):
        for data in DataLoader(train, batch_size=64, shuffle=True):
            optimizer.zero_grad()
            F.cross_entropy(model(data.x, data.edge_index, data.batch), data.y).backward()
            optimizer.step()
        history.append([accuracy(model, val), accuracy(model, test)])
    return max(history, key=lambda scores: scores[0])[1]


if __name__ == "__main__":
    main(experiment, "accuracy", epochs=20)
