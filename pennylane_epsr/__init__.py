"""Derivatives of PennyLane circuits by the extended parameter shift rule.

Importing this package makes `diff_method="epsr"` known to PennyLane.
"""

from ._api.by_argument import by_argument
from ._api.effective import effective_frequencies
from ._api.explain import explain
from ._api.frequencies import frequencies
from ._api.input_derivatives import input_derivatives
from ._api.report.report import Report
from ._api.report.rows import Row
from ._api.surrogate import surrogate
from ._api.transforms import epsr, epsr_derivative, epsr_hessian
from ._compat.versions import warn_if_untested as _warn_if_untested
from ._rules.band import band_rule
from ._rules.exact import shift_rule
from ._rules.rule import ShiftRule
from ._workflow.wrappers import register as _register

__version__ = "0.7.0"

__all__ = [
    "Report",
    "Row",
    "ShiftRule",
    "band_rule",
    "by_argument",
    "effective_frequencies",
    "epsr",
    "epsr_derivative",
    "epsr_hessian",
    "explain",
    "frequencies",
    "input_derivatives",
    "shift_rule",
    "surrogate",
]

_warn_if_untested()
_register(epsr)
