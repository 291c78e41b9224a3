"""JAX's operations on arrays whose entries stand for scalar expressions, by their numbers."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from .._types import Int

Nodes: TypeAlias = Int[np.ndarray, "..."]


def paired(left: Nodes, right: Nodes, dimensions: Any) -> tuple[list[Nodes], range]:
    """The factors of a `dot_general`, with the axes (summed, batch, left's own, right's own); and the summed axes."""
    (summed_left, summed_right), (batch_left, batch_right) = dimensions
    shared = len(summed_left) + len(batch_left)
    left = np.moveaxis(left, [*summed_left, *batch_left], range(shared))
    right = np.moveaxis(right, [*summed_right, *batch_right], range(shared))
    own_left = left.shape[shared:]
    own_right = right.shape[shared:]
    left = left.reshape(left.shape + (1,) * len(own_right))
    return [left, right.reshape(right.shape[:shared] + (1,) * len(own_left) + own_right)], range(len(summed_left))


def rearranged(
    name: str, settings: Mapping[str, Any], operands: list[Nodes], shape: tuple[int, ...]
) -> list[Nodes] | None:
    """The results of an operation that only moves entries, or None for any other and for an uncommon one."""
    match name:
        case "reshape" | "squeeze" | "copy" | "stop_gradient" if name != "reshape" or settings["dimensions"] is None:
            return [operands[0].reshape(shape)]
        case "broadcast_in_dim":
            new = [axis for axis in range(len(shape)) if axis not in settings["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(operands[0], new), shape)]
        case "transpose":
            return [operands[0].transpose(settings["permutation"])]
        case "rev":
            return [np.flip(operands[0], settings["dimensions"])]
        case "slice":
            strides = settings["strides"] or [1] * len(shape)
            return [operands[0][tuple(map(slice, settings["start_indices"], settings["limit_indices"], strides))]]
        case "concatenate":
            return [np.concatenate(operands, settings["dimension"])]
        case "stack":
            return [np.stack(operands, settings["axis"])]
        case "split":
            return np.split(operands[0], np.cumsum(settings["sizes"])[:-1], settings["axis"])
        case "unstack":
            return [np.asarray(part) for part in np.moveaxis(operands[0], settings["axis"], 0)]
        case "pad":
            padded = np.full(shape, operands[1])
            sides = settings["padding_config"]
            for place in np.ndindex(operands[0].shape):
                target = tuple(low + i * (gap + 1) for i, (low, _, gap) in zip(place, sides, strict=True))
                if all(0 <= i < size for i, size in zip(target, shape, strict=True)):
                    padded[target] = operands[0][place]
            return [padded]
    return None
