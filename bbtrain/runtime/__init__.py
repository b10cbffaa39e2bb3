"""All that a bundle ships. It needs only numpy, OpenCV, ONNX Runtime and PyYAML."""
