"""Each kind of detector: its options, its outcomes and its operators."""
