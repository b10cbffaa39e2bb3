"""Pose logs of motion-capture systems, simulators and ROS, recognised by their content."""
