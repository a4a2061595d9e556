"""The checks behind `sparsefir.testing`, and the programs that they solve."""
