# An inflow of 15 takes the level beyond the limit that single precision has for this noise.
plant: {period: 0.1, states: [level], A: 1, B: 1000, disturbance_rms: 0.1}
inputs:
  inflow: {known: true}
sensors:
  probe: {C: 1, noise_rms: 0.1, delays: 0}
network: {gaps: 1..2}
