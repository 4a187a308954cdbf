"""What can be learnt about the GPU's programs without a GPU, and a report from one that has."""
