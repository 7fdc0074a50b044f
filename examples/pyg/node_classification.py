"""Classify the nodes of a graph with two layers. ``--layer gcn`` runs the same model with GCNConv."""

import torch
import torch.nn.functional as F
from shared import citation_graph, main


class Net(torch.nn.Module):
    def __init__(self, Hidden, Last, features, classes):
        super().__init__()
        self.conv1, self.conv2 = Hidden(features, 16), Last(16, classes)

    def forward(self, x, edge_index):
        x = self.conv1(x, edge_index).relu()
        return self.conv2(F.dropout(x, 0.5, self.training), edge_index)


def experiment(Hidden, Last, options):
    data = citation_graph(options.cora)
    model, history = Net(Hidden, Last, data.num_features, int(data.y.max()) + 1), []
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)
    for epoch in range(1, options.epochs + 1):
        optimizer.zero_grad()
        logits = model.train()(data.x, data.edge_index)
        F.cross_entropy(logits[data.train_mask], data.y[data.train_mask]).backward()
        optimizer.step()
        if epoch % 5 == 0 or epoch == options.epochs:
            with torch.no_grad():
                correct = (model.eval()(data.x, data.edge_index).argmax(1) == data.y).float()
            history.append([correct[mask].mean().item() for mask in (data.val_mask, data.test_mask)])
    return max(history, key=lambda scores: scores[0])[1]


if __name__ == "__main__":
    main(experiment, "accuracy", epochs=200)
