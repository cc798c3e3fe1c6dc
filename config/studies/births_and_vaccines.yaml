# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: Births and vaccines give lower, smoother waves, and a flat curve is not always a safe one
model: sir_vaccination
parameters: {mu: 0.06}
cases:                   # v is the share vaccinated at birth, u the rate for everyone else
  - {name: fast, b: 0.8, k: 0.1, v: 0, u: 0}
  - {name: fast with vaccines, b: 0.8, k: 0.1, v: 0.05, u: 0.04}
  - {name: slow, b: 0.5, k: 0.2, v: 0, u: 0}
  - {name: slow with vaccines, b: 0.5, k: 0.2, v: 0.05, u: 0.04}  # its reproduction number is still 1.096
population: 7_900_000
initial: {I: 10}
time: {end: 100}
method: rk4
outputs: [curves, peaks, equilibrium, report]
