"""Speed, memory and reliability beside other solvers. Each figure is a ratio from one run."""

import jax

jax.config.update("jax_enable_x64", True)
