from polkapix.config.simulation import SkySettings
from polkapix.formats.archive import write_archive
from polkapix.formats.healpix_maps import read_sky
from polkapix.jobs.job import Job, run_job
from polkapix.simulation.sky import chosen_stokes, model_sky
from polkapix.sphere.resample import resampled


def main(job: Job) -> None:
    sky = SkySettings(**job.settings["sky"])
    if sky.map:
        given = read_sky(sky.map)
        iqu, frame = (
            resampled(given.values, min(sky.nside or given.nside, given.nside)),
            given.frame,
        )
    else:
        beam = job.settings["frequency_ghz"], job.settings["fwhm_arcmin"]
        iqu, frame = model_sky(sky, *beam), "galactic"
    write_archive(job.output, {"stokes": chosen_stokes(iqu, sky), "frame": frame})


run_job(main)
