"""Putting a torch model back as it was, after it has run."""

from collections.abc import Iterable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .values import Tensor


class SavedTensor(NamedTuple):
    """A parameter or a buffer. A lazy one has a class of its own until its module first runs.

    Attributes:
        view: the tensor's shape and strides, on its present memory.
        memory: a copy of that memory. An expanded tensor can be written only through its memory.
    """

    tensor: Tensor
    kind: type
    view: Tensor
    memory: Any
    grad: "SavedTensor | None"

    @classmethod
    def of(cls, tensor: Tensor) -> "SavedTensor":
        import torch

        if torch.nn.parameter.is_lazy(tensor):
            empty = torch.empty(0, dtype=tensor.dtype, device=tensor.device)
            return cls(tensor, type(tensor), empty, None, None)
        view = tensor.data
        grad = cls.of(tensor.grad) if tensor.is_leaf and tensor.grad is not None else None
        if view.layout != torch.strided:
            return cls(tensor, type(tensor), view.clone(), None, grad)
        return cls(tensor, type(tensor), view, view.untyped_storage().clone(), grad)

    def restore(self) -> None:
        if self.memory is not None and self.memory.size() == self.view.untyped_storage().size():
            self.view.untyped_storage().copy_(self.memory)
        self.tensor.data = self.view
        if self.grad is not None:
            self.grad.restore()
        if self.tensor.is_leaf and self.tensor.requires_grad:
            self.tensor.grad = self.grad and self.grad.tensor
        if type(self.tensor) is not self.kind:
            self.tensor.__class__ = self.kind


class SavedModule(NamedTuple):
    """A module's class and attributes, and the contents of those that are containers."""

    module: Any
    kind: type
    attributes: dict[str, Any]
    contents: dict[str, Any]

    @classmethod
    def of(cls, module: Any) -> "SavedModule":
        attributes = dict(vars(module))
        contents = {
            name: value.copy()
            for name, value in attributes.items()
            if isinstance(value, (dict, list, set))
        }
        return cls(module, type(module), attributes, contents)

    def restore(self) -> None:
        for name, contents in self.contents.items():
            container = self.attributes[name]  # the handles of torch's hooks point to this object
            container.clear()
            (container.extend if isinstance(container, list) else container.update)(contents)
        vars(self.module).clear()
        vars(self.module).update(self.attributes)
        self.module.__class__ = self.kind


class SavedOptimiser(NamedTuple):
    """An optimiser's settings for each group of parameters, and its state for each parameter."""

    optimiser: Any
    groups: list[dict[str, Any]]
    states: dict[Tensor, Any]

    @classmethod
    def of(cls, optimiser: Any) -> "SavedOptimiser":
        groups = list(map(dict, optimiser.param_groups))
        states = {tensor: deepcopy(state) for tensor, state in optimiser.state.items()}
        return cls(optimiser, groups, states)

    def restore(self) -> None:
        for group, saved in zip(self.optimiser.param_groups, self.groups, strict=False):
            group.clear()
            group.update(saved)
        self.optimiser.state.clear()
        self.optimiser.state.update(self.states)


@dataclass
class SavedModel:
    """The state of some modules, tensors and optimisers, each as it was when it was first seen."""

    modules: dict[int, SavedModule] = field(default_factory=dict)
    tensors: dict[int, SavedTensor] = field(default_factory=dict)
    optimisers: dict[int, SavedOptimiser] = field(default_factory=dict)

    def save(self, root: Any) -> list[Tensor]:
        """Save a module and all modules inside it. This returns their tensors."""
        tensors: list[Tensor] = []
        for module in () if id(root) in self.modules else root.modules():
            if id(module) not in self.modules:
                self.modules[id(module)] = SavedModule.of(module)
                tensors += [*module.buffers(recurse=False), *module.parameters(recurse=False)]
        self.save_tensors(tensors)
        return tensors

    def save_tensors(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            if id(tensor) not in self.tensors:
                with suppress(NotImplementedError):  # `torch.func` wraps tensors, with no memory
                    self.tensors[id(tensor)] = SavedTensor.of(tensor)

    def save_optimiser(self, optimiser: Any, keeps_gradients: bool) -> None:
        """Save an optimiser before its step, and the tensors that the step will change."""
        if id(optimiser) not in self.optimisers:
            self.optimisers[id(optimiser)] = SavedOptimiser.of(optimiser)
        for tensor in (tensor for group in optimiser.param_groups for tensor in group["params"]):
            if id(tensor) not in self.tensors:
                saved = SavedTensor.of(tensor)
                self.tensors[id(tensor)] = saved if keeps_gradients else saved._replace(grad=None)

    def restore(self) -> None:
        """Tensors may share their memory, so the earliest copy is written last."""
        for tensor in reversed(self.tensors.values()):
            tensor.restore()
        for module in self.modules.values():
            module.restore()
        for optimiser in self.optimisers.values():
            optimiser.restore()
