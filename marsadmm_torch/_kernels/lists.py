"""Entrywise maths on lists of tensors, each with its own number.

The numbers are floats, which lets a neutral operation be left out. Under torch.compile they are
tensors, so that their values are no part of the graph. A trailing underscore means in place.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

Tensors = list[Tensor]
Numbers = Sequence[Any]


def are_traced(numbers: Numbers) -> bool:
    return isinstance(numbers[0], Tensor)


def all_are(numbers: Numbers, value: float) -> bool:
    return not are_traced(numbers) and all(number == value for number in numbers)


def times(a: Tensors, numbers: Numbers) -> Tensors:
    return list(torch._foreach_mul(a, numbers))


def times_(a: Tensors, numbers: Numbers) -> None:
    if not all_are(numbers, 1):
        torch._foreach_mul_(a, numbers)


def add_(a: Tensors, b: Tensors, numbers: Numbers) -> None:
    """a += number * b"""
    if all_are(numbers, 0):
        return
    if all_are(numbers, numbers[0]):
        torch._foreach_add_(a, b, alpha=numbers[0])
    else:
        torch._foreach_add_(a, times(b, numbers))


def add_product_(a: Tensors, b: Tensors, c: Tensors, numbers: Numbers) -> None:
    if are_traced(numbers):
        add_(a, list(torch._foreach_mul(b, c)), numbers)
    else:
        torch._foreach_addcmul_(a, b, c, numbers)


def add_quotient_(a: Tensors, b: Tensors, c: Tensors, numbers: Numbers) -> None:
    if are_traced(numbers):
        add_(a, list(torch._foreach_div(b, c)), numbers)
    else:
        torch._foreach_addcdiv_(a, b, c, numbers)


def blend(a: Tensors, b: Tensors, weights: Numbers) -> Tensors:
    """a + weight * (b - a)"""
    if are_traced(weights):
        return list(torch._foreach_add(a, times(minus(b, a), weights)))
    return list(torch._foreach_lerp(a, b, weights))


def blend_(a: Tensors, b: Tensors, weights: Numbers) -> None:
    if are_traced(weights):
        add_(a, minus(b, a), weights)
    else:
        torch._foreach_lerp_(a, b, weights)


def minus(a: Tensors, b: Tensors) -> Tensors:
    return list(torch._foreach_sub(a, b))


def norms(a: Tensors, order: float = 2, dtype: torch.dtype | None = None) -> Tensors:
    return list(torch._foreach_norm(a, order, dtype))
