"""The timestamp interface of the C estimator, which the FMU, MATLAB and ROS 2 targets share."""
