rule study:
    """One study's figures and tables, from the runs that it varies."""
    input:
        campaigns=from_rule("realizations"),
        covariances=from_rule("covariance"),
        solutions=from_rule("solution"),
        maps=from_rule("map"),
    output:
        work_file("study"),
    log:
        log_file("study"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} study {wildcards.task} &> {log:q}"


rule studies:
    """All of the paper's studies, and a report that holds them."""
    input:
        results_with(*STUDIES),


for study_name in STUDIES:

    rule:
        name:
            f"study_{study_name}"
        input:
            results_with(study_name),
