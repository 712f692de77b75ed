rule realizations:
    """A batch of noise realizations."""
    input:
        task_inputs,
    output:
        output_of("realizations"),
    log:
        log_of("realizations"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("realizations")


rule monte_carlo:
    """The campaign's tables."""
    input:
        task_inputs,
    output:
        output_of("monte_carlo"),
    log:
        log_of("monte_carlo"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("monte_carlo")
