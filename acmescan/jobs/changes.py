"""How a step differs from the job that its folder holds."""

from acmescan.errors import InputError
from acmescan.jobs.job import Job
from acmescan.jobs.registry import with_dependents
from acmescan.jobs.step import Step
from acmescan.results.receipt import Fingerprints


def changes(job: Job, step: Step, inputs: Fingerprints) -> list[str]:
    """In words, each difference that makes the job's parts useless to the step."""
    found = [
        step.describe_change(name, job.settings.get(name), value)
        for name, value in step.settings.items()
        if name not in step.finishing_settings
        and job.settings.get(name) != value
        and (name, job.settings.get(name), value) not in job.format.old_defaults
    ]
    for role in dict.fromkeys([*job.inputs, *inputs]):
        before = [file["digest"] for file in job.inputs.get(role, [])]
        now, option = inputs.get(role, []), step.option(role)
        if before == [file["digest"] for file in now]:
            continue
        if not now:
            found.append(f"{option} is no longer given")
        elif new := [file["path"] for file in now if file["digest"] not in before]:
            found.append(f"{option}: {new[0]} is new or has changed")
        else:
            found.append(f"{option}: names other files than before")
    if must_restart(job, step) and len(with_dependents(job.kind, job.folder)) > 1:
        found.append(
            "it is incomplete, another version of acmescan made it, and starting it again "
            "would remove the analyses that rest on it"
        )
    return found


def check_same(job: Job, step: Step, inputs: Fingerprints) -> None:
    """Refuse to go on with a job that has `changes`."""
    if found := changes(job, step, inputs):
        raise InputError(
            f"this folder holds a {step.name} with other inputs or settings: {'; '.join(found)}.",
            "Add --overwrite to start afresh, or choose another folder.",
            path=job.folder,
        )


def must_restart(job: Job, step: Step) -> bool:
    """Whether the step has work left in a job that this program cannot add to."""
    return job.outdated and job.finishing_as(step).receipt() is None
