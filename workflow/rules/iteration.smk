# Iteration i solves offsets with the gains of iteration i - 1, fits gains, and records their change.


rule first_guess:
    """Each detector's noise level, ring weights and first gain."""
    input:
        rings=from_rule("rings", "simulated_rings"),
        entries=from_rule("sorted_entries"),
        mask=from_rule("mask"),
        noise=from_rule("noise"),
    output:
        work_file("first_guess"),
    log:
        log_file("first_guess"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} first_guess {wildcards.task} &> {log:q}"


rule offsets:
    """Destripe with the last iteration's gains."""
    input:
        entries=from_rule("sorted_entries", role="destriping"),
        mask=from_rule("mask", role="destriping"),
        noise=from_rule("noise"),
        gains=previous_gains,
        start=previous_offsets,
    output:
        offsets_path(ITERATION, "{iteration}"),
    log:
        log_file("offsets", "{task}_{iteration}"),
    group:
        "iteration"
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} offsets {wildcards.task} {wildcards.iteration} &> {log:q}"


rule calibrate:
    """Fit the gains on the orbital dipole, and the templates with them."""
    input:
        entries=from_rule("sorted_entries", role="calibration"),
        mask=from_rule("mask", role="calibration"),
        noise=from_rule("noise"),
        gains=previous_gains,
        offsets=rules.offsets.output,
    output:
        gains_path(ITERATION, "{iteration}"),
    log:
        log_file("calibrate", "{task}_{iteration}"),
    group:
        "iteration"
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} calibrate {wildcards.task} {wildcards.iteration} &> {log:q}"


checkpoint convergence:
    """How far the gains and templates moved, which decides if another iteration follows."""
    input:
        gains=rules.calibrate.output,
    output:
        change_path(ITERATION, "{iteration}"),
    log:
        log_file("convergence", "{task}_{iteration}"),
    localrule: True
    threads: 1
    resources:
        mem_mb=200,
        runtime=5,
    params:
        launch=launch_here,
    shell:
        "{params.launch} convergence {wildcards.task} {wildcards.iteration} &> {log:q}"


rule solution:
    """The converged gains and offsets, and the checks on their residuals."""
    input:
        entries=from_rule("sorted_entries"),
        masks=from_rule("mask"),
        noise=from_rule("noise"),
        first_guess=from_rule("first_guess"),
        offsets=final_offsets,
    output:
        work_file("solution"),
    log:
        log_file("solution"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} solution {wildcards.task} &> {log:q}"


rule noise:
    """Each detector's noise spectrum, from a solution with no prior."""
    input:
        entries=from_rule("sorted_entries"),
        mask=from_rule("mask"),
        pilot=from_rule("solution"),
    output:
        work_file("noise"),
    log:
        log_file("noise"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} noise {wildcards.task} &> {log:q}"
