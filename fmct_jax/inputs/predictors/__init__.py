"""From cells to typed columns, and from columns to the terms of a model."""
