rule study:
    """One study's figures and table, from the runs that it varies."""
    input:
        task_inputs,
    output:
        output_of("study"),
    log:
        log_of("study"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("study")


rule studies:
    """All of the paper's studies, and a report that holds them."""
    input:
        PUBLISHED,


for study_name in STUDIES:

    rule:
        name:
            f"study_{study_name}"
        input:
            PUBLISHED,
