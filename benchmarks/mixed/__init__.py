"""Problems with choices, integers and log scales, and the comparison with Optuna on them."""
