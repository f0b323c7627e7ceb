"""Sending jobs to IBM's primitives, and waiting for their results."""

import time
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import EstimatorOptions, EstimatorV2, SamplerOptions, SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

# After a passing error of the connection, the wait goes on after each of these pauses in seconds.
PAUSES = (1, 2, 4, 8, 16)

# The runtime gives this status to an error without a response, and to a maintenance outage.
NO_RESPONSE = -1
TOO_MANY_REQUESTS = 429


def primitive_for(is_sampled: bool, mode: Any, options: Mapping[str, Any], tag: str) -> Any:
    """The Sampler or the Estimator, with this tag beside the user's tags.

    It gets none of the options that only the other primitive takes.
    """
    kinds = (SamplerOptions, EstimatorOptions) if is_sampled else (EstimatorOptions, SamplerOptions)
    taken, of_other = ({option.name for option in fields(kind)} for kind in kinds)
    primitive = (SamplerV2 if is_sampled else EstimatorV2)(mode=mode)
    primitive.options.update(**{k: v for k, v in options.items() if k not in of_other - taken})
    environment = primitive.options.environment
    environment.job_tags = [*(environment.job_tags or ()), tag]
    return primitive


def result_of_job(job: Any) -> Any:
    """The results of a job's PUBs, or the SDK's own kind of error with the job's id in it."""
    pauses = iter(PAUSES)
    while True:
        try:
            return job.result()
        except Exception as error:
            if _is_passing(error) and (pause := next(pauses, None)) is not None:
                time.sleep(pause)
                continue
            kind = type(error) if isinstance(error, QiskitError) else RuntimeError
            cause = getattr(error, "message", None) or repr(error)
            raise kind(
                f"IBM's job {job.job_id()} gave no result, and nothing was submitted again. {cause}"
            ) from error


def _is_passing(error: Exception) -> bool:
    """Whether an error is one of the connection or the server, and says nothing about the job."""
    if isinstance(error, RequestsApiError):
        return error.status_code in (NO_RESPONSE, TOO_MANY_REQUESTS) or error.status_code >= 500
    return isinstance(error, OSError)
