rule rings:
    """One detector's rings from one timeline file."""
    input:
        task_inputs,
    output:
        output_of("rings"),
    log:
        log_of("rings"),
    group:
        "rings"
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
        one_at_a_time=1,
    shell:
        command("rings")


rule ring_middles:
    """Where half-ring splits cut each ring."""
    input:
        task_inputs,
    output:
        output_of("ring_middles"),
    log:
        log_of("ring_middles"),
    localrule: True
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("ring_middles")


rule mask:
    """The pixels that a stage keeps."""
    input:
        task_inputs,
    output:
        output_of("mask"),
    log:
        log_of("mask"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("mask")


rule pixel_table:
    """All rings at one stage's nside, sorted by pixel."""
    input:
        task_inputs,
    output:
        output_of("pixel_table"),
    log:
        log_of("pixel_table"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("pixel_table")
