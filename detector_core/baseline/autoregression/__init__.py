"""The stage that removes what each channel's own past predicts, and screens out faults."""
