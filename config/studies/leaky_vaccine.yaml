# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: A vaccine that both cuts transmission and removes the susceptible
model: sir_leaky
parameters:
  b: 0.6
  k: 0.1
  v: {from: 0, to: 0.05, n: 51}  # by 0.05 hardly anyone is infected
population: 1_000_000
initial: {I: 1}
time: {end: 200}
method: rk4
outputs: [curves, peaks, report]
