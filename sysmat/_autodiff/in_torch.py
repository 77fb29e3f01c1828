"""A product as a function of PyTorch's. It is linear, so each derivative is a product again."""

from typing import Any

import torch

from sysmat._autodiff.product import Product

_KINDS = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def apply(values: Any, product: Product) -> torch.Tensor:
    tensor = torch.as_tensor(values)
    if tensor.dtype in _KINDS:
        return _Linear.apply(tensor, product.fitted(tensor.shape))
    result = apply(tensor.float(), product)
    return result.to(tensor.dtype) if tensor.is_floating_point() else result


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(tensor: torch.Tensor, product: Product) -> torch.Tensor:
        return torch.from_numpy(product(tensor.numpy(force=True))).to(tensor.device)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, Product], output: Any) -> None:
        context.product = inputs[1]

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None]:
        return _Linear.apply(gradients[0], context.product.transposed()), None

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> torch.Tensor:
        return _Linear.apply(tangents[0], context.product)

    @staticmethod
    def vmap(_: Any, axes: tuple[int, None], *inputs: Any) -> tuple[torch.Tensor, int]:
        return _Linear.apply(inputs[0].movedim(axes[0], 0), inputs[1]), 0
