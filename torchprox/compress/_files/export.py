"""A folder that transformers opens without torchprox, with quantized layers in compressed-tensors' formats."""

import copy
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core import checks
from torchprox._core.files import as_os_error, into_folder
from torchprox._core.private import uncompiled
from torchprox._weights.layers import is_diffusers, is_pretrained, listing
from torchprox.compress._files.packing import NOT_FUSED, Checkpoint, Packable
from torchprox.compress._files.plain import MODULE, PlainModel
from torchprox.compress._files.state import REPLACEMENTS
from torchprox.compress._pretrained import Shapes, Widths, with_settings
from torchprox.compress._shrink.surgery import KEPT, state_shapes

# The files of an earlier checkpoint, which would otherwise be read in place of the new ones, or with them.
STALE = (
    "model.safetensors*",
    "model-?????-of-?????.safetensors",
    "pytorch_model.bin*",
    "pytorch_model-*.bin",
    f"{MODULE}.py",
)


@contextmanager
def _quietly() -> Iterator[None]:
    """Without the bars and reports of transformers, or the logs of compressed-tensors."""
    from transformers.utils import logging

    with ExitStack() as undo, warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
        undo.callback(logging.set_verbosity, logging.get_verbosity())
        if logging.is_progress_bar_enabled():
            undo.callback(logging.enable_progress_bar)
        logging.set_verbosity_error()
        logging.disable_progress_bar()
        yield


def _write(plain: PlainModel, folder: str, state: dict[str, Tensor], quantization: Any, **options: Any) -> None:
    built = plain.built.to(plain.model.dtype)  # the config records its dtype
    if built.can_generate():
        built.generation_config = copy.deepcopy(plain.model.generation_config)
    vars(built.config).pop("quantization_config", None)
    if quantization is not None:
        built.config.quantization_config = quantization
    with as_os_error():
        built.save_pretrained(folder, state_dict=state | plain.stoppers(), **options | {"save_original_format": False})
    if plain.layers:
        shutil.copyfile(Path(__file__).with_name(f"{MODULE}.py"), Path(folder) / f"{MODULE}.py")


def _fault(plain: PlainModel, folder: str) -> str | None:
    """Why transformers does not open the folder as this model. It loads on the meta device, which takes no memory."""
    options = {"device_map": "meta", "use_kernels": False, "output_loading_info": True, "local_files_only": True}
    try:
        report = type(plain.built).from_pretrained(folder, **options)[1]
    except ImportError:
        raise
    except Exception as error:
        return repr(error)
    return next((f"{kind}: {listing(sorted(map(str, found)))}" for kind, found in report.items() if found), None)


def _checkpoints(packable: Packable) -> Iterator[Checkpoint]:
    """The ways to store a model, the best first. vLLM needs the names of the hub's checkpoints."""
    for original in (False,) if packable.plain.layers else (True, False):
        if packable.may_unpack_late and not (several := Checkpoint(packable, original, False)).dequantizes:
            yield several
        yield Checkpoint(packable, original, True)
    for name in [*packable.layers, *packable.experts]:
        packable.note("transformers cannot open this architecture with packed layers", name)
    packable.layers, packable.experts = {}, set()
    yield Checkpoint(packable, False, True)


def export(model: nn.Module, folder: str | os.PathLike[str], *, narrow: bool = False) -> None:
    """Write a folder that `from_pretrained` of transformers opens without torchprox, with the same outputs.

    Quantized linear layers, embeddings and experts are stored as codes, in the formats of compressed-tensors, which
    vLLM also reads. Whoever opens the folder needs that package. A warning names the compressed layers that are stored
    dense. The new files take the place of a checkpoint in the folder only once they are whole, and transformers has
    found each weight in them. Other files stay. Save the tokenizer there with its own `save_pretrained`.

    Args:
        model: A model of transformers, before or after `shrink`. It is left as it is.
        folder: It is made if it does not exist.
        narrow: Keep each layer's own width and its thin factors, through a short module in the folder. It then opens
            with `trust_remote_code=True`. By default a width is that of the widest block, and zeros fill the others.

    Returns:
        None.

    Examples:
        >>> import transformers
        >>> sizes = dict(hidden_size=32, intermediate_size=64, num_hidden_layers=1, num_attention_heads=2)
        >>> model = transformers.LlamaModel(transformers.LlamaConfig(**sizes))
        >>> tp.compress.export(model, "exported")
        >>> transformers.AutoModel.from_pretrained("exported").config.hidden_size
        32
    """
    source: Any = uncompiled(model) if isinstance(model, nn.Module) else model
    if not isinstance(source, nn.Module) or not is_pretrained(source):
        raise TypeError(
            f"model must be a model of transformers, got {type(model).__name__}; tp.compress.save takes any"
        )
    if Path(folder).exists() and not Path(folder).is_dir():
        raise ValueError(f"folder must be a folder, got the file {folder}")
    if Path(folder).resolve().parent.name == "snapshots" and (Path(folder) / "config.json").is_symlink():
        raise ValueError(f"folder must not be in the hub's cache, where it stands for the original, got {folder}")
    if getattr(source.config, "quantization_config", None) is not None:
        raise ValueError("model must have plain weights, got one whose config has a quantization_config already")
    with torch.no_grad(), _quietly(), into_folder(folder, STALE) as draft:
        plain = PlainModel(source, checks.flag(narrow, "narrow"))
        for checkpoint in _checkpoints(Packable(plain)):
            shutil.rmtree(draft)
            _write(plain, draft, checkpoint.packed_state(), checkpoint.quantization_config())
            if (fault := _fault(plain, draft)) is None:
                break
        else:
            raise ValueError(
                f"transformers would not open the folder, for {fault}; tp.compress.save can store the model"
            )
    for reason, names in checkpoint.notes.items():
        warnings.warn(f"{listing(names)} stored dense: {reason}", stacklevel=2)
    if checkpoint.misfits:
        warnings.warn(f"{listing(checkpoint.misfits)} differ in their quantization: {NOT_FUSED}", stacklevel=2)


def _save_shrunk(model: Any, save_directory: Any, *, state_dict: Any = None, **options: Any) -> None:
    """`save_pretrained` where the config does not describe the model. diffusers gets zeros, transformers a module."""
    if is_diffusers(model):
        plain = PlainModel(model, narrow=False)
        plain.built.load_state_dict(plain.state, assign=True)
        return plain.built.save_pretrained(save_directory, **options)  # type: ignore[no-any-return]
    plain = PlainModel(model, True, state_dict)
    # A Trainer resumes from the model's own tensors, so those of its packed and sparse layers go along.
    replaced = tuple(f"{name}." for name, module in model.named_modules() if isinstance(module, REPLACEMENTS))
    own = {name: value for name, value in (state_dict or model.state_dict()).items() if name.startswith(replaced)}
    _write(plain, save_directory, own | plain.state, None, **options)


def follow_config(model: nn.Module, before: Shapes) -> None:
    """For each model of transformers or diffusers in this one whose shapes are not as `before`: update its config, or
    else give it a `save_pretrained` that does without."""
    for name, part in model.named_modules():
        prefix = f"{name}." if name else ""
        if not (is_pretrained(part) or is_diffusers(part)):
            continue
        if all(before.get(prefix + key) == shape for key, shape in state_shapes(part).items()):
            continue
        widths, has_outer_config = Widths(part, state_shapes(part)), part is not model and is_pretrained(model)
        if widths.shapes != widths.own or (widths.settings and has_outer_config):
            vars(part)["save_pretrained"] = partial(_save_shrunk, part)
            continue
        with_settings(part.config, widths.settings)
        vars(part).pop("save_pretrained", None)
        for module in () if has_outer_config and "save_pretrained" in vars(model) else part.modules():
            vars(module).pop(KEPT, None)
