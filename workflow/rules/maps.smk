rule map:
    """The I, Q, U map, with hits and pixel covariance."""
    input:
        rings=from_rule("rings", "simulated_rings"),
        template_maps=from_rule("sky"),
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


rule solar_dipole:
    """The solar dipole's amplitude and direction, from the calibrated map."""
    input:
        map=from_rule("map"),
        solution=from_rule("solution"),
        mask=from_rule("mask"),
        template_maps=from_rule("sky"),
    output:
        work_file("solar_dipole"),
    log:
        log_file("solar_dipole"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} solar_dipole {wildcards.task} &> {log:q}"


rule split:
    """The maps of one split, and their null map."""
    input:
        rings=from_rule("rings", "simulated_rings"),
        template_maps=from_rule("sky"),
        solution=from_rule("solution"),
        mask=from_rule("mask"),
        noise=from_rule("noise"),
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
        entries=from_rule("sorted_entries"),
        mask=from_rule("mask"),
        gains=from_rule("solution", "first_guess"),
        noise=from_rule("noise"),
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
