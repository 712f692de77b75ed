from polkapix.errors import PolkapixError
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_campaign import REFUSAL, campaign_of
from polkapix.montecarlo.linear.prepare import prepare


def main(job: Job) -> None:
    maps = job.settings["maps"]
    with job.output_folder() as folder:
        try:
            prepare(campaign_of(job), folder, maps and maps["nside"])
        except PolkapixError as error:
            # The budget tries analyses that the user did not ask for, and can do without one.
            if not job.settings.get("trial"):
                raise
            if job.is_first:
                (folder / REFUSAL).write_text(str(error), encoding="utf-8")


run_job(main)
