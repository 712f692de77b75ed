# From timelines to calibrated I, Q, U maps. See docs/architecture.md, and docs/extending.md to use
# this file as a module.

from snakemake.utils import min_version

min_version("9.27")


include: "workflow/rules/common.smk"
include: "workflow/rules/inputs.smk"


rule all:
    default_target: not BINDING.is_module
    input:
        all_results,


include: "workflow/rules/simulation.smk"
include: "workflow/rules/rings.smk"
include: "workflow/rules/iteration.smk"
include: "workflow/rules/maps.smk"
include: "workflow/rules/monte_carlo.smk"
include: "workflow/rules/studies.smk"
include: "workflow/rules/results.smk"
