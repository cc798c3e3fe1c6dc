for sir_sweep in sir_project.sweeps:

    # Compute one share of a large sweep's blocks.
    rule:
        name:
            sir_sweep.part_rule
        output:
            temp(f"{sir_sweep.folder}/.stamps/cube-{{fingerprint}}.{{part}}-of-{{parts}}"),
        log:
            f"{sir_sweep.folder}/logs/sweep-{{fingerprint}}.{{part}}-of-{{parts}}.log",
        wildcard_constraints:
            **sir_sweep.constraints,
        threads: sir_sweep.threads
        resources:
            mem_mb=sir_sweep.megabytes,
            runtime=sir_sweep.minutes,
        params:
            study=sir_sweep.source,
        shell:
            '"$SIR_PIPELINE_PYTHON" -P -m sir_pipeline job --threads {threads} sweep'
            " --part {wildcards.part} {wildcards.parts} -- {params.study:q} {output:q} 2>&1 | tee {log:q} >&2"

    # Compute the blocks that are left, and publish results/NAME/cube.zarr.
    rule:
        name:
            sir_sweep.rule
        input:
            sir_sweep.parts,
        output:
            f"{sir_sweep.folder}/.stamps/cube-{{fingerprint}}",
        log:
            f"{sir_sweep.folder}/logs/sweep-{{fingerprint}}.log",
        wildcard_constraints:
            **sir_sweep.constraints,
        threads: sir_sweep.threads
        resources:
            mem_mb=sir_sweep.megabytes,
            runtime=sir_sweep.minutes,
        params:
            study=sir_sweep.source,
        shell:
            '"$SIR_PIPELINE_PYTHON" -P -m sir_pipeline job --threads {threads} sweep'
            ' --scheduler="$SIR_PIPELINE_SCHEDULER" -- {params.study:q} {output:q} 2>&1 | tee {log:q} >&2'


# These let other rules ask for a store. They have no command, so Snakemake does not delete the store beforehand.
for sir_store in sir_project.stores:

    rule:
        name:
            sir_store.rule
        input:
            sir_store.stamp,
        output:
            directory(sir_store.path),
