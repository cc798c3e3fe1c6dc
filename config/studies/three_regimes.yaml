# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: Fade-out, an endemic spiral and measles; nine starts lead to one attractor
model: sir_vital
parameters:
  b: sigma*(k + mu)      # sigma is the reproduction number
cases:
  - {name: fade-out, mu: 1/60, k: 1/3, sigma: 0.5}
  - {name: endemic, mu: 1/60, k: 1/3, sigma: 3}
  - {name: measles, mu: 1/365, k: 1/14, sigma: 15}
population: 1
initial:
  I: {from: 0.1, to: 0.9, step: 0.1}
time: {end: 400, step: 0.1, save_every: 1}
outputs: [curves, phase, equilibrium, report]
