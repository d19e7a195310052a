"""`analyze_many`: the plans of `analyze`, and the test of `multi_response_test`."""
