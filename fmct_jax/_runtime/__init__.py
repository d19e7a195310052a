"""How the code runs: engines, compiled programs, batches, devices, memory and progress."""
