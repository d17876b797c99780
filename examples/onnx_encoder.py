"""A quick text encoder for the CPU: prune heads and hidden units, and let ONNX Runtime run the rest in int8.

It takes about a minute, and needs onnxscript and onnxruntime.
"""

import argparse
import timeit
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics

import onnxruntime
import torch
import transformers
from compress import windows
from onnxruntime.quantization import quantize_dynamic

import torchprox as tp


class Embed(torch.nn.Module):
    def __init__(self, encoder):
        super().__init__()
        self.encoder = encoder

    def forward(self, ids):
        return self.encoder(ids).last_hidden_state.mean(1)


def in_int8(model, ids, path):
    """A function that runs the model in ONNX Runtime."""
    program = torch.onnx.export(model, (ids,), input_names=["ids"], verbose=False).model_proto
    del program.graph.value_info[:]  # the quantizer infers the shapes itself
    quantize_dynamic(program, path, op_types_to_quantize=["MatMul"], per_channel=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(path, options)
    return lambda ids: torch.from_numpy(session.run(None, {"ids": ids.numpy()})[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--flops", type=float, default=0.5, help="the share of the multiplications to keep")
    parser.add_argument("--out", type=Path, default="out/onnx")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_grad_enabled(False)
    ids = windows(args.model, "\n".join(topics.values()), 64)
    calibration, held_out = ids[:-16][:256].split(16), ids[-16:]
    dense, model = (Embed(transformers.AutoModel.from_pretrained(args.model)).eval() for _ in range(2))

    tp.compress.one_shot(model, calibration, tp.compress.channels(model, held_out, flops=args.flops, multiple=16))
    smaller = tp.compress.shrink(model, held_out, sparse=False)

    runs = {"dense": dense, "dense in int8": in_int8(dense, held_out, args.out / "dense.onnx"), "pruned": smaller}
    runs["pruned in int8"] = in_int8(smaller, held_out, args.out / "pruned.onnx")
    seconds = {name: min(timeit.repeat(partial(run, held_out), number=1)) for name, run in runs.items()}
    for name, run in runs.items():
        cosine = torch.cosine_similarity(run(held_out), dense(held_out)).mean()
        print(f"{name}: {seconds['dense'] / seconds[name]:.1f} times the dense speed, cosine {cosine:.3f}")
