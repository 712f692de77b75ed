from polkapix.analysis.campaign_files import write_campaign
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import realization_paths, rings_of
from polkapix.jobs.loading_campaign import map_paths, realizations_in
from polkapix.jobs.publish import link_or_copy


def main(job: Job) -> None:
    batches = job.inputs["batches"]
    with job.output_folder() as folder:
        public = folder / "public" / "monte_carlo"
        campaigns = {noise: realizations_in(files) for noise, files in batches.items()}
        write_campaign(public, campaigns, rings_of(job).baselines)
        for noise, files in batches.items():
            for kept in (path for each in realization_paths(files) for path in map_paths(each)):
                if kept.exists():
                    link_or_copy(kept, public / "maps" / noise / kept.name)


run_job(main)
