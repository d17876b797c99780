"""NVFP4, MXFP4 and integers against llm-compressor.

`one_shot` on the matrices of all blocks, beside `oneshot` of llm-compressor with its `GPTQModifier`, and with its plain
rounding, in their default settings. The peers run if that package is installed, which needs an environment of its own.
All calibrate on 48 × 256 tokens of WikiText-2's validation text. SmolLM2 has the perplexity of 16 × 256 tokens of the
test text, and MiniLM the mean cosine between its embeddings of 64 × 64 such tokens and those of the dense model.
"""

import copy
import importlib.util

import torch
import transformers
from compress import perplexity, pretrained, windows

import torchprox as tp
from benchmarks._harness import duration, head, row, timed

SPACES = {"NVFP4A16": tp.sets.FloatGrid("nvfp4"), "MXFP4A16": tp.sets.FloatGrid("mxfp4")}
SPACES |= {"W4A16 in groups of 32": tp.sets.Quantized(4, 32)}


def theirs(model, name, ids, scheme, by_gptq):
    from compressed_tensors.quantization import disable_quantization, preset_name_to_scheme
    from llmcompressor import oneshot
    from llmcompressor.modifiers.quantization import GPTQModifier, QuantizationModifier

    preset = preset_name_to_scheme(scheme if scheme.endswith("A16") else "W4A16_ASYM", ["Linear"])
    preset.weights.group_size = min(preset.weights.group_size, 32)
    recipe = (GPTQModifier if by_gptq else QuantizationModifier)(
        config_groups={"all": preset}, ignore=["lm_head", "re:pooler.*"]
    )
    rows = [{"input_ids": own, "attention_mask": torch.ones_like(own)} for own in ids]
    loader, tokenizer = torch.utils.data.DataLoader(rows, 4), transformers.AutoTokenizer.from_pretrained(name)
    oneshot(model=model, processor=tokenizer, dataset=loader, recipe=recipe, num_calibration_samples=len(ids))
    if by_gptq:  # its weights are on their grids already
        model.apply(disable_quantization)


def tasks(options):
    texts = [(options.data / "wikitext" / f"{part}.txt").read_text()[:200_000] for part in ("valid", "test")]
    model = transformers.AutoModel.from_pretrained(name := "sentence-transformers/all-MiniLM-L6-v2").eval()
    test = windows(name, texts[1], 64)[:64]
    wanted = model(test)[0].mean(1)

    def cosine(own):
        return f"{torch.cosine_similarity(own(test)[0].mean(1), wanted).mean():.4f}"

    yield name, model, "encoder", windows(name, texts[0])[: options.pick(48, 2)], cosine
    if not options.quick:
        fit, later = (windows(name := "HuggingFaceTB/SmolLM2-135M", text) for text in texts)
        yield name, pretrained(name)[0], "model.layers", fit[:48], lambda own: f"{perplexity(own, later[:16]):.2f}"


@torch.no_grad()
def run(options):
    yield head("Model", "Format", "Dense", "Ours", "Time", "GPTQ", "Time", "Rounding")
    for name, model, blocks, ids, score in tasks(options):
        for scheme, space in SPACES.items():
            pairs = [((twin := copy.deepcopy(model)).get_submodule(blocks), space)]
            seconds = timed(lambda: tp.compress.one_shot(twin, ids.split(4), pairs, progress=False), 1, False)[0]
            cells = [score(twin), duration(seconds)]
            for by_gptq in (True, False) if importlib.util.find_spec("llmcompressor") else ():
                twin = copy.deepcopy(model)
                seconds = timed(lambda: theirs(twin, name, ids, scheme, by_gptq), 1, False)[0]
                cells += [score(twin), duration(seconds)]
            yield row(name.split("/")[1], scheme, score(model), *[*cells, "", "", ""][:5])
