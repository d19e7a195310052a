"""The one path from whatever users have to the `Study` that is tested. `build` composes it."""
