import sys

from sir_pipeline.pipeline.warm import hand_over

if sys.argv[1:2] == ["job"] and (status := hand_over(sys.argv[1:])) is not None:
    sys.exit(status)

from sir_pipeline.cli import main

main(prog_name="sir-pipeline")
