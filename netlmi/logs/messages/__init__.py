"""Extraction of readings from ROS messages, shared by the bag reader and the live node.

A message is any object whose fields are attributes, so neither ROS nor rosbags is required.

The ROS 2 export copies this package, logs/geometry.py and errors.py. These files may therefore use
only Python 3.10, numpy 1.21 and each other.
"""

from netlmi.logs.geometry import LocalFrame, parse_origin
from netlmi.logs.messages.reader import FieldReader, Reading

__all__ = ["FieldReader", "LocalFrame", "Reading", "parse_origin"]
