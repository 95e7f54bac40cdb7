"""The same ELU, faster. On a CPU torch's own takes half the training time of seven checkpoints."""

import torch
from torch import Tensor, nn


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(context, x: Tensor) -> Tensor:
        y = x.clamp_max(0).exp_().sub_(1)
        context.save_for_backward(torch.maximum(x, y, out=y))
        return y

    @staticmethod
    def backward(context, gradient: Tensor) -> Tensor:
        return torch.ops.aten.elu_backward(gradient, 1, 1, 1, True, *context.saved_tensors)


class _Elu(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return _Function.apply(x)


def replace_elus(model: nn.Module) -> None:
    for name, layer in list(model.named_modules()):
        if isinstance(layer, nn.ELU) and layer.alpha == 1:
            model.set_submodule(name, _Elu().eval())
