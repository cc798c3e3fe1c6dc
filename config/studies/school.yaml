# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: Influenza in a boarding school, then with more contact, and with slower recovery
model: sir_mass_action
cases:
  - {name: as observed, b: 0.0022, k: 0.4477}
  - {name: more contact, b: 0.005, k: 0.4477}
  - {name: slower recovery, b: 0.0022, k: 0.111925}
initial: {S: 763, I: 1}
time: {end: 20}
method: rk4
outputs: [curves, peaks, convergence, report]  # convergence draws Euler's and Heun's curves beside RK4's
