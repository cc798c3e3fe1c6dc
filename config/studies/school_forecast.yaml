# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: What the first seven days at the boarding school say about the second seven
model: sir
parameters:
  b: {from: 0.8, to: 4, n: 33}
  k: {from: 0.05, to: 1.5, n: 30}
initial: {S: 762, I: 1}
time: {origin: 1978-01-21, end: 16}
trajectories: false
outputs:
  fit:
    data: data/boarding_school_1978.csv  # its credit is in data/README.md
    time: date
    until: 1978-01-28                    # later rows are drawn, but not fitted
    observe: {in_bed: I}
    likelihood: negative_binomial
    draws: 2000
  report:
