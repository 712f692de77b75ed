from polkapix.pipeline.job import run_job
from polkapix.pipeline.publish import publish

run_job(publish)
