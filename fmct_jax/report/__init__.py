"""Results as text, HTML, JSON and plots."""
