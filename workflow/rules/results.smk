# Snakemake's own report shows these results.
REPORTED = (".html", ".csv")


rule report:
    """report.html, and checks.csv."""
    input:
        solution=from_rule("solution"),
        noise=from_rule("noise"),
        map=from_rule("map"),
        solar_dipole=from_rule("solar_dipole"),
        splits=from_rule("split"),
        covariance=from_rule("covariance"),
        monte_carlo=from_rule("monte_carlo"),
        studies=from_rule("study"),
        true_sky=from_rule("sky"),
    output:
        work_file("report"),
    log:
        log_file("report"),
    threads: task_threads
    resources:
        **RESOURCES,
    params:
        launch=launch,
    shell:
        "{params.launch} report {wildcards.task} &> {log:q}"


rule publish:
    """Replace the results together: each task's `public` files, config.yaml and provenance.json."""
    input:
        solution=from_rule("solution"),
        noise=from_rule("noise"),
        map=from_rule("map"),
        solar_dipole=from_rule("solar_dipole"),
        splits=from_rule("split"),
        covariance=from_rule("covariance"),
        monte_carlo=from_rule("monte_carlo"),
        studies=from_rule("study"),
        report=from_rule("report"),
        timelines=from_rule("timelines"),
        wanted=lambda wildcards: BINDING.stamps.wanted,
    output:
        touch(BINDING.stamps.published),
    log:
        log_file("publish", "results"),
    localrule: True
    threads: 1
    resources:
        mem_mb=200,
        runtime=30,
    params:
        launch=launch,
        task=lambda wildcards: BINDING.planned.final.name,
    shell:
        "{params.launch} publish {params.task} &> {log:q}"


# Snakemake deletes a command's outputs before it starts, and reruns all that follow any of them.
# So `publish` puts the files in place, and the next rules, which have no command, declare each one.


rule replacement:
    """`publish` has replaced one result."""
    input:
        published=rules.publish.output,
    output:
        touch(BINDING.stamps.folder / "{stamp}"),
    wildcard_constraints:
        stamp=BINDING.stamps.not_in_place(),
    localrule: True


rule result:
    """One published file, for a target or for a rule downstream."""
    input:
        stamp=stamp_of_result,
    output:
        RUN.output / "{result}",
    wildcard_constraints:
        result=BINDING.result_expression(REPORTED, among=False),
    localrule: True


rule reported_result:
    """As `result`, for the files that `--report` shows."""
    input:
        stamp=stamp_of_result,
    output:
        report(RUN.output / "{result}", category="Results"),
    wildcard_constraints:
        result=BINDING.result_expression(REPORTED, among=True),
    localrule: True
