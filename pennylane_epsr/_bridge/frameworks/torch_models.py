"""Running a torch model, forwards and backwards, so that it stays as it was."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .values import Tensor


@contextmanager
def torch_state_kept(model: Any) -> Iterator[None]:
    """Afterwards, each module that ran has its tensors back, and torch its random state."""
    import torch

    saved: dict[tuple[Any, str], tuple[Tensor, Tensor]] = {}

    def save(module: Any, *_: Any) -> None:
        for owner in module.modules():
            tensors = *owner.named_buffers(recurse=False), *owner.named_parameters(recurse=False)
            for name, tensor in tensors:
                if (owner, name) not in saved and not torch.nn.parameter.is_lazy(tensor):
                    saved[owner, name] = tensor, tensor.detach().clone()

    if isinstance(owner := getattr(model, "__self__", model), torch.nn.Module):
        save(owner)
    hook = torch.nn.modules.module.register_module_forward_pre_hook(save)
    try:
        with torch.random.fork_rng(), torch.enable_grad():
            yield
    finally:
        hook.remove()
        for (module, name), (tensor, value) in saved.items():
            tensor.data.copy_(value)
            setattr(module, name, tensor)


def backward_in_vain(outputs: Sequence[Tensor]) -> None:
    """A backward pass from these outputs to every trainable tensor, which sets no `grad`."""
    import torch

    outputs = [output for output in outputs if output.grad_fn is not None]
    if leaves := [leaf for output in outputs for leaf in torch_leaves(output)]:
        cotangents = list(map(torch.ones_like, outputs))
        torch.autograd.grad(outputs, leaves, cotangents, retain_graph=True, allow_unused=True)


def torch_leaves(output: Tensor) -> Iterator[Tensor]:
    """The trainable tensors that torch computed a tensor from."""
    stack, seen = [output.grad_fn], {None}
    while stack:
        if (node := stack.pop()) not in seen:
            if hasattr(node, "variable"):
                yield node.variable
            seen.add(node)
            stack += [parent for parent, _ in node.next_functions]
