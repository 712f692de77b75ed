from polkapix.jobs.job import run_job
from polkapix.jobs.publish import publish

run_job(publish)
