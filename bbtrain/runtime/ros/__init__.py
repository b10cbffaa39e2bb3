"""ROS messages in and out, for the node and for bags alike. Nothing here imports ROS."""
