"""One sparsity budget over a model that FSDP shards: `torchrun --nproc-per-node 2 examples/sharded_training.py`."""

import os

import torch
from torch import distributed, nn
from torch.distributed.fsdp import fully_shard

import torchprox as tp

device = f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu"
if torch.cuda.is_available():
    torch.cuda.set_device(device)
distributed.init_process_group("gloo" if device == "cpu" else "nccl")

torch.manual_seed(0)
model = fully_shard(nn.Sequential(nn.Linear(20, 51), nn.ReLU(), nn.Linear(51, 1)).to(device))
budget = [model[0].weight, model[2].weight], tp.sets.Sparse(density=0.05)  # after sharding, which replaces them
optimizer = tp.optim.ProximalDistance(torch.optim.AdamW(model.named_parameters(), 1e-2), [budget], total_steps=200)

torch.manual_seed(1 + distributed.get_rank())
for _ in range(200):
    x = torch.randn(128, 20, device=device)
    optimizer.zero_grad()
    loss = (model(x) - x[:, :1].abs()).square().mean()
    loss.backward()
    optimizer.step()

report = optimizer.report()  # every rank has to call it
if distributed.get_rank() == 0:
    print(f"loss {loss.item():.4f};", ", ".join("{name}: {nonzeros} nonzeros".format(**row) for row in report))
distributed.destroy_process_group()
