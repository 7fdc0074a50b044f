"""A stock transformer layer, with a causal mask and dropout, as the cell of an equilibrium.

The task is to give, at each place in a row of digits, the largest digit so far.
"""

import argparse

import torch
from torch import Tensor, nn

import torch_nemo as nemo

LENGTH, WIDTH = 16, 32


class TransformerCell(nn.Module):
    def __init__(self, dropout: float = 0.1) -> None:
        super().__init__()
        self.block = nn.TransformerEncoderLayer(WIDTH, 4, 2 * WIDTH, dropout, "gelu", batch_first=True)

    def forward(self, z: Tensor, u: Tensor, mask: Tensor) -> Tensor:
        return self.block(0.5 * z + u, mask)


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding, self.head = nn.Embedding(10, WIDTH), nn.Linear(WIDTH, 10)
        self.deq = nemo.DeepEquilibrium(TransformerCell(), nemo.Anderson(tol=1e-2))

    def forward(self, digits: Tensor) -> tuple[Tensor, nemo.Solution]:
        u = self.embedding(digits)
        solution = self.deq.solve(
            u, torch.zeros_like(u), mask=nn.Transformer.generate_square_subsequent_mask(LENGTH)
        )
        return self.head(solution.x), solution


def batch(size: int) -> tuple[Tensor, Tensor]:
    digits = (
        10 * torch.rand(size, LENGTH) ** 3
    ).long()  # large digits are rare, so the answer keeps changing
    return digits, digits.cummax(1).values


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    model = Model()
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(steps):
        digits, largest = batch(32)
        logits, solution = model(digits)
        loss = (
            nn.functional.cross_entropy(logits.transpose(1, 2), largest) + 0.1 * solution.jacobian_penalty()
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    with torch.no_grad():
        digits, largest = batch(500)
        logits, solution = model.eval()(digits)
    print(
        f"Test accuracy: {(logits.argmax(2) == largest).float().mean():.1%}, in {solution.iterations} steps"
    )
