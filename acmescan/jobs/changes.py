"""How a step differs from the job that its folder holds."""

from acmescan.errors import InputError
from acmescan.jobs.job import Job
from acmescan.jobs.step import Step
from acmescan.results.receipt import Fingerprints
from acmescan.version import __version__


def changes(job: Job, step: Step, inputs: Fingerprints) -> list[str]:
    """In words, each difference that makes the job's parts useless to the step."""
    found = [
        step.describe_change(name, job.settings.get(name), value)
        for name, value in step.settings_in(job.format_version).items()
        if name not in step.finishing_settings and job.settings.get(name) != value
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
    if _would_mix_versions(job.finishing_as(step)):
        found.append(f"it was begun by acmescan {job.program_version}, and this is {__version__}")
    return found


def check_same(job: Job, step: Step, inputs: Fingerprints) -> None:
    """Refuse to go on with a job that has `changes`."""
    if found := changes(job, step, inputs):
        raise InputError(
            f"this folder holds a {step.name} with other inputs or settings: {'; '.join(found)}.",
            "Add --overwrite to start afresh, or choose another folder.",
            path=job.folder,
        )


def _would_mix_versions(job: Job) -> bool:
    """Whether going on would add our rows to those of another version."""
    if job.program_version == __version__ or job.receipt() is not None:
        return False
    return bool(job.missing_units())
