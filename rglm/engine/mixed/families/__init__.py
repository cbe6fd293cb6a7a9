"""glmmTMB's families: likelihoods over a conditional, a zero and a dispersion predictor, and their optima."""
