# From timelines to calibrated I, Q, U maps. See docs/architecture.md.

from snakemake.utils import min_version

min_version("9.27")


include: "workflow/rules/common.smk"
include: "workflow/rules/simulation.smk"
include: "workflow/rules/rings.smk"
include: "workflow/rules/iteration.smk"
include: "workflow/rules/maps.smk"
include: "workflow/rules/monte_carlo.smk"
include: "workflow/rules/results.smk"
include: "workflow/rules/studies.smk"


rule all:
    default_target: True
    input:
        PUBLISHED,
        RESULTS,


onstart:
    start_run()


onerror:
    explain_failure()
