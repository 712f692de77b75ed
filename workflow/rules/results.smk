rule report_page:
    """report.html."""
    input:
        task_inputs,
    output:
        output_of("report"),
    log:
        log_of("report"),
    conda:
        ENVIRONMENT
    threads: task_threads
    resources:
        **RESOURCES,
    shell:
        command("report")


rule publish:
    """Replace the results. Only one configuration's marker exists, so going back reruns this."""
    input:
        lambda wildcards: files_in(inputs_by_role(FINAL_TASK)),
    output:
        PUBLISHED,
        [
            report(path, category="Results") if path.suffix in (".html", ".csv") else path
            for path in RESULTS
        ],
    log:
        log_of("published", "results"),
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=200,
        runtime=30,
    shell:
        command("published", FINAL_TASK)
