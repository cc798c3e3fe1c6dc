# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: Four centuries of waves that settle on an endemic state
model: sir_vital
parameters:              # per year
  b: 0.4*365
  k: 0.2*365
  mu: 1/70
population: 1_000_000
initial: {I: 1}
time: {end: 400, save_every: 0.05, unit: year}  # no step: RK4 at 0.01 would be off by 0.9% of the population
outputs:
  curves: {log: true}
  phase:
  equilibrium:
  report:
