from polkapix.errors import prefixed
from polkapix.fit.iteration import destripe_once
from polkapix.formats.csv_files import write_csv
from polkapix.formats.map_files import write_map
from polkapix.jobs.job import Job, run_job
from polkapix.jobs.loading import projected, rings_with_maps, solution_in, stage_of
from polkapix.products.maps import SkyMap
from polkapix.products.spectra import NULL_LMAX, SPECTRA, power_spectra, white_levels
from polkapix.products.splits import chi_square_per_pixel, null_map, split_rings
from polkapix.rings.ringset import RingSet


def main(job: Job) -> None:
    split, full = job.settings["split"], solution_in(job.inputs["solution"])
    own, maps = stage_of(job, "destriping"), job.settings["maps"]
    first_two: list[SkyMap] = []
    cards = {"SPLIT": (split["kind"], ""), "OFFSETS": (split["offsets"], "the full run's, or own")}
    with job.output_folder() as folder:
        stem = folder / "public" / "splits" / split["name"]
        for part, rings in _parts(job).items():
            with prefixed(f"maps.splits: {split['name']} {part}"):
                solution = destripe_once(own.on_rings(rings), full.instrument) if own else full
            sky = projected(job, rings, solution)
            if job.is_first:
                write_map(f"{stem}_{part}.fits", sky, maps, cards | {"PART": (part, "")})
            if len(first_two) < 2:
                # The parts sample the dipole at other places in a pixel, so it would not cancel.
                kept = sky.solar_dipole == "keep"
                first_two.append(projected(job, rings, solution, keep=False) if kept else sky)
        if not job.is_first:
            return
        null, maps = null_map(*first_two), maps | {"solar_dipole": "remove"}
        chi_squares = zip("IQU", chi_square_per_pixel(null), strict=True)
        cards |= {f"CHI2_{name}": (value, "per pixel") for name, value in chi_squares if value >= 0}
        write_map(
            f"{stem}_null.fits", null, maps, cards | {"PART": ("null", "half the difference")}
        )
        white = white_levels(null)
        rows = ((ell, *row, *white) for ell, row in enumerate(power_spectra(null, NULL_LMAX).T))
        columns = ["ell", *SPECTRA, *(f"{pair}_white" for pair in SPECTRA[:3])]
        write_csv(stem.with_name(f"{stem.name}_null_spectra.csv"), columns, rows)


def _parts(job: Job) -> dict[str, RingSet]:
    if "halves" in job.inputs:
        return {
            str(i): rings_with_maps(job, files) for i, files in enumerate(job.inputs["halves"], 1)
        }
    rings, split = rings_with_maps(job), job.settings["split"]
    parts = split_rings(rings.ring_list, split["kind"], split["sets"])
    return {name: rings.only(chosen) for name, chosen in parts.items()}


run_job(main)
