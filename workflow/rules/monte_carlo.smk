rule linearization:
    """The solution without noise, and how it responds to noise: all that linear realizations share."""
    input:
        rings=from_rule("rings", "simulated_rings"),
        skies=from_rule("sky"),
        masks=from_rule("mask"),
        noise=from_rule("noise"),
        true_gains=from_rule("solution"),
        true_sky=from_rule("map"),
    output:
        work_file("linearization"),
    log:
        log_file("linearization"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} linearization {wildcards.task} &> {log:q}"


rule realizations:
    """A batch of noise realizations. For the user's own data, their solution is the truth."""
    input:
        linearization=from_rule("linearization"),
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
        splits=from_rule("split"),
        masks=from_rule("mask"),
        noise=from_rule("noise"),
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
