# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: Vaccinating the old first averts the most deaths, and adults first the most infections (illustrative numbers)
model:
  compartments: [S, E, I, R]
  infected: [E, I]
  parameters: [b, doses, first, unvaccinated]
  define:
    # Those who go first get nearly all of the supply until few of them are left. The 100 ends it smoothly.
    demand: (first + 0.001)*N*unvaccinated
    uptake: doses*(first + 0.001)/(total(demand) + 100)
  flows:
    S -> E: b*S*contacts(I, N)
    E -> I: E/3
    I -> R: I/5
    S[no] -> S[yes]: uptake*S
    R[no] -> R[yes]: uptake*R
stages: {E: 2, I: 2}
groups:
  age:
    members:
      - {name: child, population: 200_000, fatality: 0.01%, first: children}
      - {name: adult, population: 600_000, fatality: 0.2%, first: adults}
      - {name: old, population: 200_000, fatality: 5%, first: elders}
    contacts: [[6, 4.5, 0.5], [1.5, 10, 1], [0.5, 3, 2]]
    normalise: true
  vaccine:
    members:
      - {name: "no", share: 1, unvaccinated: 1}
      - {name: "yes", share: 0, unvaccinated: 0, b: 0.2*b, fatality: 0.3*fatality}
cases:
  - {name: no vaccine, doses: 0, children: 0, adults: 0, elders: 0}
  - {name: children first, doses: 3000, children: 1, adults: 0, elders: 0}
  - {name: adults first, doses: 3000, children: 0, adults: 1, elders: 0}
  - {name: old first, doses: 3000, children: 0, adults: 0, elders: 1}
parameters:
  R0: [1.5, 2, 2.5]
  b: R0/5
sample:
  n: 64
  ranges: {severity: {from: 0.5, to: 2, scale: log}, seeds: {from: 20, to: 200, scale: log}}
initial: {E: seeds}
measures:
  deaths: {total: severity*fatality*I/5, by: [age, vaccine], unit: people}
time: {end: 500}
trajectories: false
outputs:
  compare: {baseline: {case: no vaccine}, minimise: [deaths, total_infected], given: R0}
  report:
