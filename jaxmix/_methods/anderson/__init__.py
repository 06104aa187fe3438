"""Anderson's logistic compounds: class proportions from a model of the likelihood ratios."""
