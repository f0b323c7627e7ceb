"""What a user's type checker sees. CI runs mypy on this against the built wheel.

Each `type: ignore` marks a mistake that must be caught, as an unused one is an error there.
"""

from typing import Any, assert_type

import pennylane_epsr as pe


def use(circuit: Any) -> None:
    pe.epsr(circuit, budget=1e4, max_growth=2, cones="wires", hybrid=False)
    pe.epsr_derivative(circuit, 3, tol=0)
    pe.epsr_hessian(circuit, diagonal_shifts=[(1.0,)], seed=1)
    report = pe.explain(circuit, shot_range=(1, None))(0.4)
    assert_type(report, pe.Report)
    assert_type(report.rows[0], pe.Row)
    assert_type(report.num_jobs, int)

    pe.epsr(circuit, bugdet=100)  # type: ignore[call-arg]
    pe.epsr(circuit, cones="none")  # type: ignore[arg-type]
    pe.epsr(circuit, diagonal_shifts=[])  # type: ignore[call-arg]
    pe.epsr_derivative(circuit, "2")  # type: ignore[arg-type]
    pe.epsr_hessian(circuit, max_grow=2)  # type: ignore[call-arg]
    pe.explain(circuit, shots=100)  # type: ignore[call-arg]
