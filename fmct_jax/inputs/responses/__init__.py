"""From cells to an array of the response's space, with a module for each form."""
