"""Each whole map as one operator, for `torch.compile`.

A graph cannot follow the maps' choice of route by value, and their worst-case routes are many
times slower. As an operator, the tuned code runs inside any graph, and compiles at once.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._kernel import KERNELS, Kernel
from . import cpu, private
from .operations import UNCHECKED
from .transforms import batch_first

# The operators read scalars, which a CUDA graph cannot capture. Older versions lack the tag.
_TAGS: dict[str, Any] = (
    {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
)
# Stated, because versions differ in the annotations from which they can infer a schema.
_RUN = "(str call, float[] numbers, Tensor first, Tensor? second, Tensor? third) -> Tensor"
_PULL_BACK = "(str call, float[] numbers, Tensor gradient, Tensor[] arrays) -> Tensor[]"


def operator_serves(arrays: Sequence[Tensor]) -> bool:
    """An operator has no rule for `torch.func.grad`, and forward mode takes it as constant."""
    if private.in_forward_mode() or (arrays[0].is_complex() and not private.CAN_CONJUGATE):
        return False
    depth = private.transform_depth()
    return depth == 0 or (depth == 1 and any(private.is_batched(x) for x in arrays))


def run_as_operator(job: Kernel, arrays: Sequence[Tensor], options: dict[str, Any]) -> Any:
    # Numbers travel beside the text, because the compiler may have made them symbolic.
    call, numbers = job.name, []
    for name, value in options.items():
        if value is None or isinstance(value, str):
            call += "," + name + ("=none:" if value is None else "=str:" + value)
        else:
            call += "," + name + ("=float:" if isinstance(value, float) else "=int:")
            numbers.append(float(value))
    return _run(call, numbers, *_padded(arrays))


def _decode(call: str, numbers: Sequence[float]) -> cpu.Call:
    (name, *items), values = call.split(","), iter(numbers)
    options: dict[str, Any] = {}
    for item in items:
        key, kind, text = item.replace("=", ":").split(":")
        number = next(values) if kind in ("float", "int") else 0.0
        options[key] = {"none": None, "str": text, "float": number, "int": int(number)}[kind]
    return cpu.Call(KERNELS[name], None, options, UNCHECKED.run)


def _padded(arrays: Sequence[Tensor]) -> list[Any]:
    return [*arrays, None, None][:3]


def _given(*arrays: Tensor | None) -> list[Tensor]:
    return [x for x in arrays if x is not None]


@torch.library.custom_op("stiefel_any::run", mutates_args=(), schema=_RUN, **_TAGS)
def _run(
    call: str, numbers: Sequence[float], first: Tensor, second: Tensor | None, third: Tensor | None
) -> Tensor:
    with torch.no_grad(), _ordinary_dispatch(first):
        arrays = _given(first, second, third)
        result: Tensor = _decode(call, numbers).value(arrays)
        if any(result is x for x in arrays):  # an operator must not return its argument
            result = result.clone()
        return result.resolve_conj().contiguous()


def _ordinary_dispatch(like: Tensor) -> Any:
    if like.is_complex() and not private.CAN_CONJUGATE:  # only a stored program comes this far
        raise NotImplementedError(
            f"With PyTorch {torch.__version__}, a stored program cannot run maps of complex "
            "frames; call them from Python, or upgrade stiefel-any."
        )
    return private.lazy_conjugation()


@_run.register_fake
def _run_shape(call: str, numbers: Any, first: Tensor, *others: Tensor | None) -> Tensor:
    shape = torch.broadcast_shapes(*(x.shape for x in _given(first, *others)))
    if KERNELS[call.partition(",")[0]].scalar:
        return first.new_empty(shape[:-2], dtype=first.dtype.to_real())
    return first.new_empty(shape)


@_run.register_vmap
def _run_batch(info: Any, dims: Any, call: str, numbers: Any, *arrays: Any) -> tuple[Tensor, int]:
    given = _given(*arrays)
    return _run(call, numbers, *_padded(batch_first(given, dims[2 : 2 + len(given)]))), 0


@torch.library.custom_op("stiefel_any::pull_back", mutates_args=(), schema=_PULL_BACK, **_TAGS)
def _pull_back(
    call: str, numbers: Sequence[float], gradient: Tensor, arrays: list[Tensor]
) -> list[Tensor]:
    with _ordinary_dispatch(arrays[0]):
        decoded = _decode(call, numbers)
        gradient = gradient[..., None, None] if decoded.job.scalar else gradient
        found = decoded.gradients((True,) * len(arrays), gradient, None, *arrays)
        return [g.resolve_conj().clone(memory_format=torch.contiguous_format) for g in found]


@_pull_back.register_fake
def _pull_back_shapes(call: str, numbers: Any, gradient: Tensor, arrays: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in arrays]


def _save(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.call = inputs[:2]
    ctx.save_for_backward(*_given(*inputs[2:]))


def _backward(ctx: Any, gradient: Tensor) -> Any:
    return None, None, *_padded(_pull_back(*ctx.call, gradient, list(ctx.saved_tensors)))


_run.register_autograd(_backward, setup_context=_save)
