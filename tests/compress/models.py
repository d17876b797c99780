"""Small models of the kinds that people compress."""

import torch
from torch import nn

import torchprox as tp


def mlp(*widths):
    widths = widths or (16, 32, 32, 8)
    pairs = zip(widths, widths[1:], strict=False)
    return nn.Sequential(*(part for pair in pairs for part in (nn.Linear(*pair), nn.ReLU())))[:-1]


def correlated(*shape):
    """Inputs with correlated columns in different units, on which a fit beats a projection."""
    source = torch.Generator().manual_seed(1)
    mixing = torch.randn(shape[-1], shape[-1], generator=source) * 0.8 ** torch.arange(shape[-1])[:, None]
    return torch.randn(shape) @ mixing * torch.rand(shape[-1], generator=source)


def resnet():
    from torchvision.models import resnet18

    model = resnet18(num_classes=5)
    for norm in (m for m in model.modules() if isinstance(m, nn.BatchNorm2d)):
        norm.bias.data.normal_(0, 0.2)
    return model.eval()


def transformer(kind):
    import transformers as hf

    if kind == "gpt2":
        return hf.GPT2LMHeadModel(
            hf.GPT2Config(vocab_size=50, n_embd=32, n_layer=2, n_head=4, bos_token_id=0, eos_token_id=0)
        )
    sizes = {"vocab_size": 50, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
    return hf.AutoModel.from_config(hf.AutoConfig.for_model(kind, intermediate_size=64, **sizes))


def llama(family="Llama", **changes):
    import transformers as hf

    sizes = {"vocab_size": 50, "hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2}
    config = getattr(hf, f"{family}Config")(**sizes | {"num_attention_heads": 4, "num_key_value_heads": 2} | changes)
    return getattr(hf, f"{family}ForCausalLM")(config).eval()


def size(model):
    return sum(p.numel() for p in model.parameters())


def fit(model, batches, pairs, **options):
    return tp.compress.one_shot(model, batches, pairs, progress=False, **options)


def error(found, wanted):
    return float((found - wanted).detach().float().norm() / wanted.detach().float().norm())


@torch.no_grad()
def project(pairs):
    for tensors, space in pairs:
        for tensor, value in zip(tensors, space.prox_parameters(tensors, 1.0), strict=True):
            tensor.copy_(value)
