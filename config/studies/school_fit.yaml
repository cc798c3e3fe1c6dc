# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: SIR fitted to the boys in bed at an English boarding school in 1978
model: sir
parameters:              # the axes give the first guess, and the bounds
  b: {from: 1, to: 3, n: 81}
  k: {from: 0.2, to: 0.8, n: 61}
initial: {S: 762, I: 1}
time: {end: 15}
trajectories: false
outputs:
  fit:
    data: data/boarding_school_1978.csv  # its credit is in data/README.md
    time: day
    observe: {in_bed: I}
  report:
