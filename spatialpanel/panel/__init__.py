"""From a user's rows, labels and formulas to arrays on an entity-by-period grid."""
