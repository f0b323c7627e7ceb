"""A QNode that builds its tapes with its arguments in hand, which no tape transform has."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_epsr._frameworks.trees import Batch
from pennylane_epsr._workflow.hooks import is_epsr, require_no_capture

Route = Callable[[qml.QNode, tuple[Any, ...], dict[str, Any]], Any]


class RoutedQNode(qml.QNode):
    """A QNode whose calls go to `route`, also after `qml.set_shots`, `update` or a transform."""

    route: Route

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        require_no_capture("pennylane_epsr")
        return self.route(qml.QNode.__copy__(self), args, kwargs)

    def __copy__(self) -> "RoutedQNode":
        return routed(self, self.route)

    def update(self, **kwargs: Any) -> "RoutedQNode":
        return routed(super().update(**kwargs), self.route)


def routed(qnode: qml.QNode, route: Route) -> RoutedQNode:
    """A copy of `qnode` whose calls go to `route`, with a plain copy as the first argument."""
    twin = qml.QNode.__copy__(qnode)
    twin.__class__, twin.route = RoutedQNode, route
    return twin


def with_epsr(qnode: qml.QNode) -> qml.QNode:
    """A copy that uses "epsr". Its `gradient_kwargs` stay only if they were meant for "epsr"."""
    twin = copy(qnode)
    if not is_epsr(qnode.diff_method):
        twin.diff_method, twin.gradient_kwargs = "epsr", {}
    return twin


def require_qnode(qnode: Any, caller: str) -> None:
    """Refuse anything else in the place of a QNode."""
    if not isinstance(qnode, qml.QNode):
        raise TypeError(f"`{caller}` takes a QNode, got {qnode!r}.")
    require_no_capture(caller)


def run(qnode: qml.QNode, args: Any, kwargs: Any, batch: Batch, **settings: Any) -> Any:
    """Call `qnode`, with `batch` in the place of its own transformed tape."""
    inherited = {
        "interface": qnode.interface,
        "diff_method": qnode.diff_method,
        **qnode.execute_kwargs,
    }
    shots = _common_shots(batch[0]) if qml.compiler.active() and batch[0] else qnode.shots
    runner = qml.QNode(qnode.func, qnode.device, shots=shots, **{**inherited, **settings})
    return _instead(runner, batch)(*args, **kwargs)


def _common_shots(tapes: Sequence[QuantumScript]) -> Any:
    counts = {tuple(map(int, tape.shots)) for tape in tapes}
    if len(counts) > 1:
        raise ValueError(
            f"Catalyst runs all circuits of a call with the same shots, but this derivative needs "
            f"{sorted(counts)}. Pass shot_range=(n, n), or differentiate without qml.qjit."
        )
    return list(counts.pop()) or None


@qml.transform
def _instead(_: QuantumScript, batch: Batch) -> Batch:
    return batch
