rule sky:
    """The sky to observe, or to rank a mask's pixels by."""
    output:
        work_file("sky"),
    log:
        log_file("sky"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} sky {wildcards.task} &> {log:q}"


rule timelines:
    """Simulated timelines of a range of rings, if they are to be kept."""
    input:
        skies=from_rule("sky"),
    output:
        work_file("timelines"),
    log:
        log_file("timelines"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} timelines {wildcards.task} &> {log:q}"


rule simulated_rings:
    """One horn's range of rings, with no timeline on disk."""
    input:
        sky=from_rule("sky"),
        middles=from_rule("ring_middles"),
    output:
        work_file("simulated_rings"),
    log:
        log_file("simulated_rings"),
    group:
        "simulated_rings"
    threads: task_threads
    resources:
        **RESOURCES,
        one_at_a_time=1,
    params:
        launch=launch,
    shell:
        "{params.launch} simulated_rings {wildcards.task} &> {log:q}"
