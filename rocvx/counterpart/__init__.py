"""From a bi-affine form and its sets to an exact counterpart."""
