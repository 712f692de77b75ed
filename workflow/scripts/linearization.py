from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading_campaign import campaign_of
from polkapix.montecarlo.linear.prepare import prepare


def main(job: Job) -> None:
    maps = job.settings["maps"]
    with job.output_folder() as folder:
        prepare(campaign_of(job), folder, maps and maps["nside"])


run_job(main)
