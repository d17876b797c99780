"""`Operator` and its protocol, `Result`, argument checks, tolerances and the `dim` convention."""
