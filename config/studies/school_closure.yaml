# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: Closing schools for 60 days protects children most, and only if it is well timed (made-up contacts)
model: seir
groups:
  age:
    members:
      - {name: 0-4, population: 60_000, susceptibility: 0.8}
      - {name: 5-17, population: 160_000}
      - {name: 18-64, population: 600_000}
      - {name: 65+, population: 180_000}
    contacts:   # a row has the daily contacts of one person with each group
      - matrix: data/home.csv
      - {matrix: data/school.csv, weight: open}
      - matrix: data/work.csv
    normalise: true
parameters:
  R0: {from: 1.2, to: 2.4, step: 0.05}
  closing: {from: 0, to: 150, step: 2}
  b: R0*k*susceptibility
  susceptibility: 1
  sigma: 1/2
  k: 1/3
  open: 1
changes:
  - {name: closure, at: closing, for: 60, set: {open: 0}}
measures:
  cases: {new: infections, by: age}
initial: {E: 20}
time: {end: 500, save_every: 2}
trajectories: false
outputs:
  peaks: {x: closing}
  curves: {at: {R0: 1.6, closing: 70}}
  report:
