"""The ROS 2 node. `netlmi export` copies these modules into the exported package.

They run on the Python of a ROS distribution, so they use only Python 3.10, numpy 1.21, and the
other modules that the export copies.

main, publishers
    The subscriptions, publishers, clock and log. Only these two import ROS.
parameters, sources
    Validation of the node's parameters, and the topic and field of each signal.
supervisor, start_buffer
    Jumps of the clock, restarts, and the wait for the scheduling variables.
live_run, clock
    The conversion of time-stamped readings to the estimator's steps.
estimator, description
    The exported C estimator, and the constants of its bank.
diagnostics, odometry, transforms
    The content of /diagnostics, ~/odometry and /tf.
"""
