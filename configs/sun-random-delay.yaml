# Sun, "Optimal Filtering for Systems with Multiple Random Measurement Delays", section 4.
#   netlmi filter configs/sun-random-delay.yaml --estimator random-delay-fixed
plant:
  A: [[0.8, 0], [0.9, 0.2]]
  Bw: [[0.6], [0.5]]
  disturbance_rms: 1
sensors:
  y: {C: [1, 1], noise_rms: 1, delays: 0..2}
network:
  gaps: 1
stochastic:
  initial_mean: [2, 2]
  initial_covariance: [[0.1, 0], [0, 0.1]]
  delay_probabilities: [0.5, 0.25, 0.25]  # the paper's alpha_0 = alpha_1 = 0.5
