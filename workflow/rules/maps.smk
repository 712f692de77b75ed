rule projection:
    """The I, Q, U map, with hits and pixel covariance."""
    input:
        task_inputs,
    output:
        output_of("map"),
    log:
        log_of("map"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("map")


rule split:
    """The maps of one split, and their null map."""
    input:
        task_inputs,
    output:
        output_of("split"),
    log:
        log_of("split"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("split")


rule covariance:
    """The covariance of the offsets, or of a coarse map."""
    input:
        task_inputs,
    output:
        output_of("covariance"),
    log:
        log_of("covariance"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("covariance")
