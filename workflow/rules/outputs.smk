# A rule for each output of each study: a stamp's name holds a fingerprint and a figure's does not,
# so the two cannot share wildcards.
for job in project.output_jobs:
    needs = output_resources(job, CORES)

    rule:
        name:
            job.rule
        input:
            job.target.sources_of(job.output),
        output:
            [
                report(str(file), category=job.target.study.name, subcategory=job.output)
                for file in job.target.plain_files(job.output)
            ],
            stamp=job.target.stamp(job.output),
        log:
            job.target.folder / "logs" / f"{job.output}.log",
        threads: needs["threads"]
        resources:
            mem_mb=lambda wildcards, attempt, first=needs["megabytes"]: first * attempt,
            runtime=lambda wildcards, attempt, first=needs["minutes"]: first * attempt,
        params:
            study=job.target.relative_source,
            name=job.output,
        shell:
            "{SIR_PIPELINE:q} job --threads {threads} output {params.name}"
            " -- {params.study:q} {output.stamp:q} 2>&1 | tee {log:q} >&2"


rule make_gallery:
    input:
        project.everything,
    output:
        str(GALLERY),
    log:
        "results/.gallery.log",
    localrule: True
    shell:
        "{SIR_PIPELINE:q} job gallery {output:q} 2>&1 | tee {log:q} >&2"
