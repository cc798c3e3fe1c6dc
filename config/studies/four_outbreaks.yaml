# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: Four SIR outbreaks in a city of 7.9 million, each also with nobody infected
model: sir
cases:                   # b and k vary together
  - {b: 0.5, k: 1/3}
  - {b: 0.8, k: 0.1}
  - {b: 1.2, k: 0.4}
  - {b: 2, k: 0.6}
population: 7_900_000
initial: {I: [10, 0]}
time: {end: 100}
method: rk4
tolerance: 1e-9          # peaks right to the person
outputs:
  peaks:
  curves:
  phase:
  evolution: {at: {initial_I: 10}}
  convergence:
  report:
