"""The solvers. Each proposes a step: see `newton`, `fisher_scoring` and `irls`. The one `loop` drives them all."""
