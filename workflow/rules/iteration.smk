rule first_guess:
    """Each detector's noise level and first gain."""
    input:
        task_inputs,
    output:
        output_of("first_guess"),
    log:
        log_of("first_guess"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("first_guess")


rule offsets:
    """Destripe with the last iteration's gains."""
    input:
        iteration_inputs("offsets"),
    output:
        offsets_path(ITERATION, "{iteration}"),
    log:
        log_of("offsets", "{task}_{iteration}"),
    group:
        "iteration"
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("offsets", "{wildcards.task} {wildcards.iteration}")


rule calibrate:
    """Fit the gains on the orbital dipole."""
    input:
        iteration_inputs("calibrate"),
    output:
        gains_path(ITERATION, "{iteration}"),
    log:
        log_of("calibrate", "{task}_{iteration}"),
    group:
        "iteration"
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("calibrate", "{wildcards.task} {wildcards.iteration}")


checkpoint convergence:
    """How far the gains moved, which decides if another iteration follows."""
    input:
        iteration_inputs("convergence"),
    output:
        change_path(ITERATION, "{iteration}"),
    log:
        log_of("convergence", "{task}_{iteration}"),
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=200,
        runtime=5,
    shell:
        command("convergence", "{wildcards.task} {wildcards.iteration}")


rule solution:
    """The converged gains and offsets, and what their residuals say."""
    input:
        last_iteration,
    output:
        output_of("solution"),
    log:
        log_of("solution"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("solution")
