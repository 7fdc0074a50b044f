"""Predict a graph's missing edges with two layers. ``--layer gcn`` runs the same model with GCNConv."""

import torch
import torch.nn.functional as F
from shared import citation_graph, main
from torch_geometric.transforms import RandomLinkSplit
from torch_geometric.utils import negative_sampling


class Net(torch.nn.Module):
    def __init__(self, Hidden, Last, features):
        super().__init__()
        self.conv1, self.conv2 = Hidden(features, 32), Last(32, 16)

    def forward(self, x, edge_index, pairs):
        z = self.conv2(self.conv1(x, edge_index).relu(), edge_index)
        return (z[pairs[0]] * z[pairs[1]]).sum(1)


@torch.no_grad()
def auc(model, data):
    """The chance that a true edge outranks a false one."""
    scores = model(data.x, data.edge_index, data.edge_label_index)
    margins = scores[data.edge_label == 1, None] - scores[data.edge_label == 0]
    return (margins.sign().mean().item() + 1) / 2


def experiment(Hidden, Last, options):
    split = RandomLinkSplit(0.05, 0.1, is_undirected=True, add_negative_train_samples=False)
    train, val, test = split(citation_graph(options.cora))
    model, history = Net(Hidden, Last, train.num_features), []
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for epoch in range(1, options.epochs + 1):
        false_edges = negative_sampling(train.edge_index, train.num_nodes, len(train.edge_label))
        pairs = torch.cat([train.edge_label_index, false_edges], 1)
        labels = F.pad(train.edge_label, (0, false_edges.shape[1]))
        optimizer.zero_grad()
        F.binary_cross_entropy_with_logits(model(train.x, train.edge_index, pairs), labels).backward()
        optimizer.step()
        if epoch % 5 == 0 or epoch == options.epochs:
            history.append([auc(model, val), auc(model, test)])
    return max(history, key=lambda scores: scores[0])[1]


if __name__ == "__main__":
    main(experiment, "AUC", epochs=100)
