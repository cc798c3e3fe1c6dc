rule sweep_part:
    """Compute one share of a large sweep's blocks."""
    output:
        temp("results/{study}/.stamps/cube-{fingerprint}.{part}-of-{parts}"),
    log:
        "results/{study}/logs/sweep-{fingerprint}.{part}-of-{parts}.log",
    threads: lambda wildcards: project.threads(wildcards, CORES)
    resources:
        mem_mb=project.megabytes,
        runtime=project.minutes,
    params:
        study=project.source,
    shell:
        "{SIR_PIPELINE:q} job --threads {threads} sweep --part {wildcards.part} {wildcards.parts}"
        " -- {params.study:q} {output:q} 2>&1 | tee {log:q} >&2"


rule sweep:
    """Compute the blocks that are left, and publish results/NAME/cube.zarr."""
    input:
        project.parts,
    output:
        "results/{study}/.stamps/cube-{fingerprint}",
    log:
        "results/{study}/logs/sweep-{fingerprint}.log",
    threads: lambda wildcards: project.threads(wildcards, CORES)
    resources:
        mem_mb=project.megabytes,
        runtime=project.minutes,
    params:
        study=project.source,
    shell:
        "{SIR_PIPELINE:q} job --threads {threads} sweep --scheduler={SCHEDULER:q}"
        " -- {params.study:q} {output:q} 2>&1 | tee {log:q} >&2"
