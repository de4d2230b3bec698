"""From a spec to matrices: the extended plant, its structures and its scenarios.

Read in this order:

sampling, plant
    The plant in discrete time, extended by its estimated inputs and the sensors' biases.
observability
    The modes that the sensors cannot observe, and whether a design can do without them.
scheduled
    The same for a plant with scheduling variables: its table, and where it is undetectable.
structure
    The estimator's model, which can compare a delayed sample with its estimate.
schedule, edges
    The designed traffic as a graph of scenarios.
scenario
    The error dynamics over one gap, as the matrices of the LMI.
build
    The model and the schedule of one spec.
"""
