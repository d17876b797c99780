"""Thin layers and masked adapters reload as they were saved, or are refused."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.optim.digits import language_model


def test_a_thin_model_reloads_with_its_outputs(tmp_path):
    model, x = tp.nn.thin(language_model(), 4), torch.randint(50, (2, 8))
    model.save_pretrained(tmp_path)
    assert_close(type(model).from_pretrained(tmp_path)(x).logits, model(x).logits)


def test_a_factorized_layer_never_reloads_as_a_random_one(tmp_path):
    model, other = language_model(), language_model()
    for block in (own.model.layers[0].mlp for own in (model, other)):
        block.up_proj.weight.data = tp.sets.Rank(4).project(block.up_proj.weight.data)
        block.up_proj = tp.nn.factorize(block.up_proj)
    other.load_state_dict(model.state_dict())
    assert_close(other.state_dict(), model.state_dict())
    model.save_pretrained(tmp_path)
    with pytest.raises(RuntimeError, match="mismatch"):
        type(model).from_pretrained(tmp_path)


def test_a_masked_adapter_reloads_only_with_its_mask(tmp_path):
    peft = pytest.importorskip("peft")
    base, x = nn.Sequential(nn.Linear(8, 4)), torch.randn(5, 8)
    base[0].weight.data = tp.sets.NM(2, 4).project(base[0].weight.data)
    config = peft.LoraConfig(r=2, target_modules=["0"], init_lora_weights=False)
    model = tp.nn.mask_adapters(peft.get_peft_model(copy.deepcopy(base), config))
    model.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="mask_adapters"):
        peft.PeftModel.from_pretrained(copy.deepcopy(base), tmp_path)
    assert_close(tp.nn.mask_adapters(base, tmp_path)(x), model(x))
