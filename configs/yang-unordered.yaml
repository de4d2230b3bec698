# The channel of Yang, Fu and Zhang, "State Estimation Subject to Random Measurement Delays".
# The paper has no numerical example. This plant is ours, and unstable, as in its Lemma 1.
#   netlmi filter configs/yang-unordered.yaml --estimator unordered
plant:
  A: [[1.1, 0.2], [0, 0.8]]
  disturbance_rms: 0.3
sensors:
  y: {C: [1, 0], noise_rms: 0.5, delays: 0..1}
network:
  gaps: 1..2
stochastic:
  initial_covariance: [[1, 0], [0, 1]]
  delay_probabilities: [0.5, 0.5]
