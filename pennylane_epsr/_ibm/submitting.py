"""Sending jobs to IBM's primitives, and waiting for them. No job is ever sent twice."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import EstimatorOptions, EstimatorV2, SamplerOptions, SamplerV2


def primitive_for(is_estimator: bool, mode: Any, options: Mapping[str, Any]) -> Any:
    """The Estimator or the Sampler, without the options that only the other one takes."""
    kinds = (
        (EstimatorOptions, SamplerOptions) if is_estimator else (SamplerOptions, EstimatorOptions)
    )
    taken, of_other = ({option.name for option in fields(kind)} for kind in kinds)
    primitive = (EstimatorV2 if is_estimator else SamplerV2)(mode=mode)
    primitive.options.update(**{k: v for k, v in options.items() if k not in of_other - taken})
    return primitive


def result_of_job(job: Any) -> Any:
    """The results of a job's PUBs, or the SDK's own kind of error with the job's id in it."""
    try:
        return job.result()
    except Exception as error:
        kind = type(error) if isinstance(error, QiskitError) else RuntimeError
        cause = getattr(error, "message", None) or repr(error)
        raise kind(
            f"IBM's job {job.job_id()} gave no result, and nothing was submitted again. {cause}"
        ) from error


@contextmanager
def naming_on_error(jobs: Sequence[Any]) -> Iterator[None]:
    """Any error or interrupt in this block names the jobs, which may still run and be billed."""
    try:
        yield
    except BaseException as error:
        if jobs:
            ids = ", ".join(job.job_id() for job in jobs)
            error.add_note(f"This call submitted the jobs {ids}. Cancel any that are still queued.")
        raise
