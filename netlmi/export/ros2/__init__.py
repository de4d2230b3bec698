"""The ROS 2 target: a package generator, and the node that it copies into the package."""
