rule map:
    """The I, Q, U map, with hits and pixel covariance."""
    input:
        rings=from_rule("rings", "simulated_rings"),
        solution=from_rule("solution"),
    output:
        work_file("map"),
    log:
        log_file("map"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} map {wildcards.task} &> {log:q}"


rule split:
    """The maps of one split, and their null map."""
    input:
        rings=from_rule("rings", "simulated_rings"),
        solution=from_rule("solution"),
        mask=from_rule("mask"),
    output:
        work_file("split"),
    log:
        log_file("split"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} split {wildcards.task} &> {log:q}"


rule covariance:
    """The covariance of the offsets, or of a coarse map."""
    input:
        tables=from_rule("pixel_table"),
        mask=from_rule("mask"),
        gains=from_rule("solution", "first_guess"),
    output:
        work_file("covariance"),
    log:
        log_file("covariance"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} covariance {wildcards.task} &> {log:q}"
