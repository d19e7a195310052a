"""Products, factorizations and medians that hold up in float32."""
