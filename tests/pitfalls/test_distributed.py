import subprocess
import sys

import pytest

SCRIPT = """
import copy, os, sys, torch, torch_nemo as nemo
from torch import distributed, nn

rank = int(sys.argv[1])
distributed.init_process_group("gloo", init_method=sys.argv[2], rank=rank, world_size=2)
torch.manual_seed(0)
model = nn.Sequential(
    nemo.EquilibriumConv2d(1, 2, eta="learn"),
    nemo.EquilibriumConv2d(2, 2, padding_mode="circular", eta=torch.tensor([1.0, 2.0])),
    nn.Flatten(),
    nemo.Equilibrium(18, 4, activation="tanh"),
).double()
alone, shared = copy.deepcopy(model), nn.parallel.DistributedDataParallel(model)
for _ in range(2):
    u = torch.randn(6, 1, 3, 3, dtype=torch.float64)
    alone(u).square().mean().backward()
    shared(u[rank::2]).square().mean().backward()
for mine, expected in zip(model.parameters(), alone.parameters()):
    torch.testing.assert_close(mine.grad, expected.grad, rtol=1e-7, atol=1e-10)

alone, u = nemo.ContractingRNN(3, 4, oscillate=True, eta="learn").double(), torch.randn(9, 6, 3).double()
shared = nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
alone(u)[0].square().mean().backward()
shared(u[:, rank::2])[0].square().mean().backward()
torch.testing.assert_close([p.grad for p in shared.parameters()], [p.grad for p in alone.parameters()])

from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

alone, u = nemo.Equilibrium(3, 4, eta="learn").double(), torch.randn(6, 3, dtype=torch.float64)
sharded = fully_shard(copy.deepcopy(alone), mesh=init_device_mesh("cpu", (2,)))
alone(u).square().mean().backward()
solution = sharded.solve(u[rank::2])
solution.x.square().mean().backward()
assert solution.error_bound.max() < 1e-7
for mine, expected in zip(sharded.parameters(), alone.parameters()):
    torch.testing.assert_close(mine.grad.full_tensor(), expected.grad, rtol=1e-7, atol=1e-10)
distributed.destroy_process_group()
"""


@pytest.mark.cpu_only("its two processes talk through gloo, on the CPU")
def test_two_processes_give_the_gradients_of_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    store = (tmp_path / "store").as_uri()
    processes = [subprocess.Popen([sys.executable, "-c", SCRIPT, str(rank), store]) for rank in range(2)]
    try:
        assert [process.wait(120) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
