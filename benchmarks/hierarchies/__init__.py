"""Twenty-two hierarchical models, with quantiles of their posteriors from long runs of nutpie."""
