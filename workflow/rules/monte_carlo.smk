rule realizations:
    """A batch of noise realizations. For the user's own data, their solution is the truth."""
    input:
        rings=from_rule("rings", "simulated_rings"),
        template_maps=from_rule("sky"),
        masks=from_rule("mask"),
        noise=from_rule("noise"),
        true_gains=from_rule("solution"),
        true_sky=from_rule("map"),
    output:
        work_file("realizations"),
    log:
        log_file("realizations"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} realizations {wildcards.task} &> {log:q}"


rule monte_carlo:
    """The campaign's tables."""
    input:
        batches=from_rule("realizations"),
        rings=from_rule("rings", "simulated_rings"),
    output:
        work_file("monte_carlo"),
    log:
        log_file("monte_carlo"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} monte_carlo {wildcards.task} &> {log:q}"
