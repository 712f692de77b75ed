rule rings:
    """A batch of timeline files. Each file and detector gets a work file, which the output lists."""
    input:
        simulated_timelines=from_rule("timelines"),
        middles=from_rule("ring_middles"),
    output:
        work_file("rings", BATCH_SUFFIX),
    log:
        log_file("rings"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} rings {wildcards.task} &> {log:q}"


rule ring_middles:
    """Where half-ring splits cut each ring."""
    input:
        rings=from_rule("rings", "simulated_rings"),
    output:
        work_file("ring_middles"),
    log:
        log_file("ring_middles"),
    localrule: True
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} ring_middles {wildcards.task} &> {log:q}"


rule mask:
    """The pixels that a stage keeps: from the user's file, or ranked by a sky or a first map."""
    input:
        sky=from_rule("sky"),
        pilot_map=from_rule("map"),
    output:
        work_file("mask"),
    log:
        log_file("mask"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} mask {wildcards.task} &> {log:q}"


rule sorted_entries:
    """All rings at one stage's nside, sorted by pixel."""
    input:
        rings=from_rule("rings", "simulated_rings"),
        template_maps=from_rule("sky"),
    output:
        work_file("sorted_entries"),
    log:
        log_file("sorted_entries"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} sorted_entries {wildcards.task} &> {log:q}"
