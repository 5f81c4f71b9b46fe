"""The pseudo-likelihood of a response with a link, such as Poisson's or the logit."""
