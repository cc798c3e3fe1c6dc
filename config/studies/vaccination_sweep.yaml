# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: Where vaccination at birth ends an endemic disease; the boundary is v = 1 − (k + mu)/b
model: sir_vaccination
parameters:
  b: {from: 0.1, to: 1, n: 91}
  k: {from: 0.1, to: 0.4, n: 4}
  mu: {from: 0.001, to: 0.1, n: 3, scale: log}
  v: {from: 0, to: 1, n: 101}
population: 1_000_000
initial: {I: [1, 10, 100]}
time: {end: 365}
method: rk4
trajectories: false      # summaries only
outputs:
  peaks: {x: b, y: v, at: {k: 0.2, mu: 0.01, initial_I: 10}}
  equilibrium: {threshold: v, x: b, y: v, at: {k: 0.2, mu: 0.01, initial_I: 10}}
  sensitivity:
  explore: {x: b, y: v, at: {k: 0.2, mu: 0.01, initial_I: 10}}
  report:
