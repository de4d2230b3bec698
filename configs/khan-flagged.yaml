# Khan et al., "State Estimation in Systems with Wireless Devices", section 5: one-period delays.
#   netlmi filter configs/khan-flagged.yaml --estimator flagged
# For its missing readings, add: --delay-probabilities 1 --loss-probability 0.5
plant:
  A: [[0.95]]
  disturbance_rms: 0.31622776601683794  # Q = 0.1
sensors:
  y: {C: [1], noise_rms: 0.9486832980505138, delays: 0..1}  # R = 0.9
network:
  gaps: 1..2
stochastic:
  initial_covariance: [[1.025641]]
  delay_probabilities: [0.5, 0.5]
