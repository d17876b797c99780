"""A run of a training framework to a budget, stopped in the middle and resumed. Each process of a run calls `main`."""

import os
import sys
from pathlib import Path

import torch
from torch import nn

import torchprox as tp
from torchprox._weights.shards import gathered, is_sharded

BUDGET, STEPS, PAUSE = 20, 24, 12
DATA = torch.randn(16 * STEPS, 20, generator=torch.Generator().manual_seed(0))


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(20, 10), nn.Tanh(), nn.Linear(10, 4))

    def forward(self, x):
        return {"loss": (self.layers(x) - x[:, :4]).square().mean()}


def constrained(model):
    inner = torch.optim.AdamW(model.parameters(), 0.01)
    return tp.optim.ProximalDistance(inner, [(model, tp.sets.Sparse(BUDGET))], STEPS)


def by_transformers(folder, resume):
    import transformers

    class Pause(transformers.TrainerCallback):
        def on_save(self, args, state, control, **_):
            control.should_training_stop = True

    optimizer = constrained(model := Network())
    quiet = {
        "report_to": [],
        "disable_tqdm": True,
        "use_cpu": True,
        "ddp_backend": "gloo" if "RANK" in os.environ else None,
    }
    args = transformers.TrainingArguments(folder, max_steps=STEPS, save_steps=PAUSE, **quiet)
    data = [{"x": x} for x in DATA]
    trainer = transformers.Trainer(model, args, train_dataset=data, optimizers=(optimizer, None), callbacks=[Pause()])
    trainer.train(resume_from_checkpoint=resume)
    return model, optimizer


def by_lightning(folder, resume):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = Network()

        def training_step(self, x):
            return self.network(x)["loss"]

        def configure_optimizers(self):
            return constrained(self.network)

    ranks, module, path = int(os.environ.get("WORLD_SIZE", 1)), Module(), f"{folder}/last.ckpt"
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = lightning.Trainer(accelerator="cpu", devices=ranks, max_steps=STEPS if resume else PAUSE, **quiet)
    trainer.fit(module, torch.utils.data.DataLoader(DATA, 8), ckpt_path=path if resume else None)
    trainer.save_checkpoint(path)
    return module.network, trainer.optimizers[0]


def by_accelerate(folder, resume):
    import accelerate

    accelerator, own = accelerate.Accelerator(cpu=True), constrained(network := Network())
    model, optimizer, loader = accelerator.prepare(network, own, torch.utils.data.DataLoader(DATA, 8))
    if resume:
        accelerator.load_state(folder)
    for _, x in zip(range(PAUSE), loader, strict=False):
        optimizer.zero_grad()
        accelerator.backward(model(x)["loss"])
        optimizer.step()
    accelerator.save_state(folder)
    accelerator.wait_for_everyone()
    return network, own


def by_accelerate_with_fsdp(folder, resume):
    """Accelerate offers FSDP only on accelerators, so its own FSDP2 code is switched on for the CPU from outside."""
    import accelerate

    accelerator, own = accelerate.Accelerator(cpu=True), constrained(network := Network())
    accelerator.state.distributed_type = accelerate.PartialState().distributed_type = accelerate.DistributedType.FSDP
    accelerator.state.fsdp_plugin = accelerate.FullyShardedDataParallelPlugin(
        fsdp_version=2, cpu_ram_efficient_loading=False, state_dict_type="SHARDED_STATE_DICT"
    )
    model, optimizer = accelerator.prepare(network, own)
    if resume:
        accelerator.load_state(folder)
    for x in DATA.chunk(2)[accelerator.process_index].chunk(PAUSE):
        optimizer.zero_grad()
        accelerator.backward(model(x)["loss"])
        optimizer.step()
    accelerator.save_state(folder)
    torch.distributed.barrier()
    assert is_sharded(network.layers[0].weight)
    return network, own


def main(name, folder):
    for resume in (False, True):
        model, optimizer = globals()[f"by_{name}"](folder, resume)
    weights = torch.cat([gathered(layer.weight.detach()).flatten() for layer in model.layers[::2]])
    torch.save((optimizer.steps, weights), Path(folder, f"rank {os.environ.get('RANK', 0)}"))
    if torch.distributed.is_initialized():
        # A thread of gloo that still holds a tensor when Python exits aborts the process.
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main(*sys.argv[1:])
