# A rule for each output of each study: a stamp's name holds a fingerprint and a figure's does not,
# so the two cannot share wildcards.
for sir_job in sir_project.output_jobs:

    rule:
        name:
            sir_job.rule
        input:
            sir_job.target.sources_of(sir_job.output),
        output:
            [
                report(str(file), category=sir_job.target.study.name, subcategory=sir_job.output)
                for file in sir_job.target.plain_files(sir_job.output)
            ],
            stamp=sir_job.target.stamp(sir_job.output),
        log:
            sir_job.target.folder / "logs" / f"{sir_job.output}.log",
        threads: sir_job.threads
        resources:
            mem_mb=sir_job.megabytes,
            runtime=sir_job.minutes,
        params:
            study=sir_job.target.relative_source,
            name=sir_job.output,
        shell:
            '"$SIR_PIPELINE_PYTHON" -P -m sir_pipeline job --threads {threads} output {params.name}'
            " -- {params.study:q} {output.stamp:q} 2>&1 | tee {log:q} >&2"


rule make_gallery:
    input:
        sir_project.everything,
    output:
        sir_project.gallery,
    log:
        "results/.gallery.log",
    localrule: True
    shell:
        '"$SIR_PIPELINE_PYTHON" -P -m sir_pipeline job gallery {output:q} 2>&1 | tee {log:q} >&2'
