from sir_pipeline.cli import main

main(prog_name="sir-pipeline")
