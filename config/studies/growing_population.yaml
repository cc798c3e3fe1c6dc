# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: A growing population whose newcomers are vaccinated at the threshold, 75% or 83.33%
model: sir_inflow
parameters:              # per year
  b: [146, 219]
  k: 36.5
  v: 1 - k/b
population: 1_000_000
initial: {I: 1}
time: {end: 2, step: 0.001, unit: year}
outputs:
  curves: {log: true}
  report:
