"""How the code runs: compiled programs, batches, devices, memory and progress."""
