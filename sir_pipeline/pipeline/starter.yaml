# Check it with `sir-pipeline check study.yaml`, and run it with `sir-pipeline run study.yaml`.
description: How transmission and recovery shape an outbreak

model: sir                        # `sir-pipeline models` lists the others

parameters:                       # the sweep is the product of all axes
  b: {from: 0.5, to: 1.4, n: 19}  # an axis: transmission rate, per day
  k: [0.1, 0.2, 1/3]              # another: recovery rate, per day

population: 1_000_000
initial: {I: 10}                  # S gets the rest

time: {end: 150}                  # each run gets a step that keeps its error below 1e-6 of the population

# changes:                        # halve transmission from day 20
#   - {at: 20, set: {b: b/2}}

outputs: [peaks, curves, report]  # also: explore, surface, phase, evolution, equilibrium, sensitivity, convergence, fit
