"""The one path from labeled inputs to the arrays that are tested. `build` composes it."""
