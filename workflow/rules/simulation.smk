rule sky:
    """The sky to observe, or to rank a mask's pixels by."""
    input:
        task_inputs,
    output:
        output_of("sky"),
    log:
        log_of("sky"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("sky")


rule timelines:
    """Simulated timelines of a range of rings, if they are to be kept."""
    input:
        task_inputs,
    output:
        output_of("timelines"),
    log:
        log_of("timelines"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("timelines")


rule simulated_rings:
    """One horn's range of rings, with no timeline on disk."""
    input:
        task_inputs,
    output:
        output_of("simulated_rings"),
    log:
        log_of("simulated_rings"),
    group:
        "simulated_rings"
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
        one_at_a_time=1,
    shell:
        command("simulated_rings")
