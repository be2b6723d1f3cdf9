"""The two commands: Hydra, Lightning, TensorBoard, result files and plots."""
