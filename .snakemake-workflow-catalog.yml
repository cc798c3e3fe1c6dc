usage:
  software-stack-deployment:
    conda: false  # Every rule runs this package, from the environment that runs Snakemake.
    apptainer: false
    apptainer+conda: false
  report: true
