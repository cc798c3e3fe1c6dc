# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: Above the threshold an outbreak either dies out at once or takes off, which the equations cannot tell
model: sir
method: gillespie
parameters:
  R0: {from: 1, to: 4, step: 0.25}
  k: 0.25
  b: R0*k
population: 1000
initial: {I: [1, 2, 5]}
time: {end: 200, save_every: 1}
replicates: 2000
seed: 1
trajectories: false
outputs:
  peaks:
  curves: {at: {R0: 2.5}}
  report:
