"""The mixture of Gaussian processes. Nothing outside `emulate` imports it.

Read `process` first, for the algebra of prediction. The hyperparameters come by one of two routes:

- A plain kernel: `kernels`, then `likelihood`, then `hyperparameters`.
- A kernel with a shape: `shape`, `shape_likelihood`, `optimiser`, and then `search`.

"R&W" is Rasmussen and Williams (2006), Gaussian Processes for Machine Learning. Our H, the matrix
of the mean's terms, has one row a run, so it is the transpose of theirs.
"""
