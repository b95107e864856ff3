"""From a run to a model of ONNX graphs."""
