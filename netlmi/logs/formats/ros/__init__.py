"""ROS 1 and ROS 2 bags: `storage` reads bytes, `types` decodes them, and `bag` builds tables."""
