"""From quotes to a posterior: one fit, a comparison of kernels, a validation, or a batch."""
