# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: Closing sooner or harder keeps the hospital within its beds, at a price in days closed (illustrative numbers)
model:
  description: SEIR with a hospital
  compartments: [S, E, I, H, R]
  infected: [E, I]
  parameters:
    b: {description: transmission rate, unit: per time}
    severe: {description: share admitted, max: 1}
  flows:
    S -> E: b*S*I/N
    E -> I: E/3
    I -> H: severe*I/5
    I -> R: (1 - severe)*I/5
    H -> R: H/10
parameters:
  b: 0.4
  severe: 3%
  beds: 1000
  limit: {from: 100, to: 1000, step: 10}      # beds in use at which the lockdown starts
  strength: {from: 0.4, to: 0.9, step: 0.01}  # the share of transmission that it cuts
changes:
  - {name: lockdown, when: H > limit, until: H < limit/2, scale: {b: 1 - strength}}
measures:
  admissions: {new: I -> H}
  Rt: {curve: reproduction_number}
  most_beds: {max: H, description: most beds in use}
  days_over: {total: H > beds, description: time over capacity}
  days_closed: {total: lockdown, description: time closed}
population: 1_000_000
initial: {E: 20}
time: {origin: 2020-03-01, end: 2021-09-01, save_every: 1}
trajectories: false
outputs:
  compare: {require: most_beds < beds, minimise: [days_closed, total_infected]}
  peaks:
  curves: {at: {limit: 500, strength: 0.7}}
  report:
